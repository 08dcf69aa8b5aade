"""MR-LATE's rivals, and MR-LATE itself as GMM."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mrlate._errors import MRLATEError
from mrlate._stored._format import Stored
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._first_stage import SIDES, IVBlock, IVData, known_rows, rows_with_outcome
from mrlate.late._equations import LateFirstStage
from mrlate.late._estimator import LateEstimator
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import pairwise_products, weighted

# What a researcher would have run without MR-LATE, and the MR-LATE that was not chosen.

_DROPPED = ", missing outcomes dropped"


def naive(data: IVData, options: Options) -> dict[str, tuple[Estimate, int]]:
    """Each naive estimate, with its number of rows, under the fit's own kind of covariance."""
    design = data.design
    (ols, iv), n_complete = _on_ta(design, options, known_rows, ["ta", "z"])
    (as_untreated,), nobs = _on_ta(design, options, rows_with_outcome, ["z"])
    which = "" if data.has_every_outcome or options.textbook_rules else _DROPPED
    return {
        "OLS, complete cases": (ols, n_complete),
        "IV, complete cases": (iv, n_complete),
        f"IV, unknown as untreated{which}": (as_untreated, nobs),
    }


def without_kept_rows(
    estimator: LateEstimator, options: Options
) -> dict[str, tuple[Estimate, int]]:
    """If rows without an outcome were kept, the effect and the number of rows without them."""
    if estimator.data.has_every_outcome:
        return {}
    try:
        design = estimator.design.where(rows_with_outcome)
        data = IVData(design)
        dropped = LateEstimator(data, estimator.adjust and data.n_unknown > 0)
        found = dropped.fit(CovarianceEstimator.on(design, options)).effect[0], design.nobs
    except MRLATEError:
        found = Estimate(np.full(1, np.nan)), 0
    return {f"MR-LATE{_DROPPED}": found}


def other_mrlate(
    estimator: LateEstimator, cov_estimator: CovarianceEstimator
) -> dict[str, Estimate]:
    """The adjusted effect if the fit is the paper's, and the reverse, where the two can differ."""
    if not (estimator.n_unknown and estimator.first_stage.has_controls):
        return {}
    name = "MR-LATE, not adjusted" if estimator.adjust else "MR-LATE, adjusted"
    return {name: estimator.other_effect(cov_estimator)}


def _on_ta(
    design: Design, options: Options, rows: Callable[[Design], Mask], instruments: list[str]
) -> tuple[list[Estimate], int]:
    """Y on Ta with each of the instruments, and the number of rows; else NaN and 0."""
    try:
        design = design.where(rows)
        columns = LateFirstStage(IVData(design)).residualized
        cov_estimator, n_absorbed = (
            CovarianceEstimator.on(design, options),
            design.absorbed_parameters,
        )
        systems = (LinearSystem(columns, [Equation("y", "ta", name)]) for name in instruments)
        found = [
            estimate_coefficients(each, cov_estimator, n_absorbed, wild=True) for each in systems
        ]
    except MRLATEError:
        return [Estimate(np.full(1, np.nan))] * len(instruments), 0
    return found, design.nobs


# The stacked system of MR-LATE's two equations, as GMM.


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
