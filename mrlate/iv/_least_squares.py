"""OLS, as the IV estimator that has no endogenous regressor. All is in its structural equation."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from mrlate._errors import InputError, counted
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._directions import Directions
from mrlate.inference._estimate import Estimate
from mrlate.iv._data import IVBlock, IVData
from mrlate.iv._estimator import IVEstimator, IVFit
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._two_stage import TwoStageLeastSquares
from mrlate.linear._matrices import times

_MANY_CLUSTERS = 2000  # Among more, the effective number is not worth a pass for each regressor.


def solve_linear(design: Design) -> "LeastSquares | TwoStageLeastSquares":
    """OLS or 2SLS, whichever a design asks for."""
    if not design.treatment:
        return LeastSquares(design)
    if len(design.instruments) < len(design.treatment):
        raise InputError(
            f"The model has {counted(len(design.treatment), 'endogenous regressor')} and only "
            f"{counted(len(design.instruments), 'instrument')}. It needs at least one for each."
        )
    return TwoStageLeastSquares.on(design)


class LeastSquares(IVEstimator):
    """Its effect has no elements."""

    effect_combinations = np.empty((0, 0))

    def __init__(self, design: Design) -> None:
        data = IVData(design)
        data.require_varying_outcome()
        self.first_stage = FirstStage(data, {}, ())
        if design.fixed_effects and not self.first_stage.residualizer.rank:
            raise InputError(
                "No regressor is left beside the fixed effects. Add one that varies within them."
            )

    def fit(self, cov_estimator: CovarianceEstimator) -> IVFit:
        """What is known before the coefficients get their errors."""
        warnings = (*self.first_stage.design.warnings, *self.first_stage.warnings)
        return IVFit(
            Estimate(self.effect), (), (), self.bind(cov_estimator), self.n_params, warnings
        )

    @property
    def effect(self) -> Floats:
        """An empty array."""
        return np.empty(0)

    @property
    def constructor(self) -> Callable[[Design], IVEstimator]:
        """What solves OLS on another design."""
        return LeastSquares

    def influence(self) -> BlockInfluence:
        """No columns."""
        return BlockInfluence(self.first_stage.rows, lambda block: np.empty((len(block), 0)))

    def directions(self) -> Directions:
        """None, in the span of the controls."""
        residualizer = self.first_stage.residualizer
        return Directions(
            residualizer, self.influence().of_block, np.empty((1 + residualizer.rank, 0))
        )

    def unadjusted_covariance(self) -> Floats:
        """An empty matrix."""
        return np.empty((0, 0))

    def bind(self, cov_estimator: CovarianceEstimator) -> CovarianceEstimator:
        """The bandwidth is the last regressor's, and the effective clusters the least of any.

        A category's dummies do not count, since a rare level says nothing of the other estimates.
        """
        first_stage, residualizer = self.first_stage, self.first_stage.residualizer
        terms = np.array(first_stage.data.control_terms)[residualizer.kept].tolist()
        widths = Counter(terms)
        to_partials = residualizer.bread().T / np.sqrt(
            np.sum(residualizer.from_basis() ** 2, axis=1)
        )
        single = to_partials[:, [widths[term] == 1 for term in terms]]

        def last_score(block: IVBlock) -> Floats:
            residual = block.w * first_stage.residualized.columns("y", block)[:, 0]
            return residual * (
                residualizer.demeaned_controls(block) @ to_partials[:, -1] if terms else 1
            )

        def partials(block: IVBlock) -> Floats:
            return times(residualizer.demeaned_controls(block), single)

        cov_estimator = cov_estimator.with_bandwidth(lambda: first_stage.rows.stacked(last_score))
        is_worth_it = single.size and 0 < cov_estimator.fewest_clusters < _MANY_CLUSTERS
        return cov_estimator.with_effective_clusters(
            first_stage.rows, partials if is_worth_it else None
        )
