"""The stacked system of MR-LATE's two equations, as GMM."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mrlate._stored._format import Stored
from mrlate._typing import Floats
from mrlate.iv._binary import SIDES
from mrlate.iv._data import IVBlock
from mrlate.late._estimator import LateEstimator
from mrlate.linear._matrices import pairwise_products, weighted


@dataclass(frozen=True, repr=False)
class StackedGMM(Stored):
    """With S the moments' covariance, that of ``params`` is (G′WG)⁻¹G′WSWG(G′WG)⁻¹/n.

    Attributes
    ----------
    params : Series
        λa and λb, the compliers' mean outcomes.
    moments : DataFrame
        A row for each observation, and a column for each equation and instrument, at ``params``.
        They are net of the controls and fixed effects, and carry weights with a mean of 1.
    jacobian : DataFrame
        G, the derivative of the moments' mean.
    weight_matrix : DataFrame
        W, which is that of 2SLS in each equation.
    """

    params: pd.Series
    moments: pd.DataFrame
    jacobian: pd.DataFrame
    weight_matrix: pd.DataFrame

    def __repr__(self) -> str:
        nobs, count = self.moments.shape
        return f"<Stacked GMM: 2 parameters, {count} moments, {nobs:,} rows>"


def stacked_gmm(estimator: LateEstimator, means: Floats) -> StackedGMM:
    """The system of an estimator without ``interact=``, whose compliers' ``means`` are (2,)."""
    first_stage, system, sample = estimator.first_stage, estimator.system, estimator.design.sample
    total = first_stage.residualizer.total_weight
    chosen = np.vstack([system.treated[:1], system.untreated[:1]])
    to_residuals = system.residuals @ chosen.T

    def moments(block: IVBlock) -> Floats:
        residuals = weighted(system.residualized.values(block) @ to_residuals, block.weights)
        return pairwise_products(residuals, first_stage.z_tilde(block))

    names = pd.MultiIndex.from_product(
        [SIDES, first_stage.instruments], names=["equation", "instrument"]
    )
    values = first_stage.rows.stacked(moments) * (estimator.design.nobs / total)
    of_a, of_b = first_stage.residualized.cross(first_stage.endog, "z") / total
    inverse = np.linalg.inv(first_stage.gram / total)
    return StackedGMM(
        params=pd.Series(means, SIDES, name="parameter"),
        moments=pd.DataFrame(values, sample.index[sample.used], names),
        jacobian=pd.DataFrame(-block_diag(of_a, of_b).T, names, SIDES),
        weight_matrix=pd.DataFrame(block_diag(inverse, inverse), names, names),
    )
