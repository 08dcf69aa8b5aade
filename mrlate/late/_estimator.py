"""From a design to the effect, the compliers' mean outcomes and both first stages, with errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_system
from mrlate.iv._first_stage import IVBlock, IVData, indicators
from mrlate.iv._leave_out import with_mutual_covariance
from mrlate.iv._two_stage import REDUCED_FORM, IVEstimator, IVFit, Regressors, refitting_design
from mrlate.late._equations import Adjustment, Equations, LateFirstStage, products
from mrlate.late._interacted import Interacted, solve_equations
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import side_by_side, weighted

_REFUSED_WITH_INTERACT = {
    "unadjusted": "its errors are heteroskedastic by construction. Leave it out.",
    "wild": "its draws would hold the instruments' products with those terms fixed, though they "
    "are estimated. Leave it out, or fit each value of the covariate separately.",
}


@dataclass(frozen=True)
class LateFit(IVFit):
    """The output of MR-LATE. The ``effect`` is ρ = λa − λb, and then its slopes in any modifiers.

    Attributes
    ----------
    means : Estimate
        λa and λb.
    counts : dict
        How many rows are treated, untreated, unknown and both.
    reduced_form : Estimate or None
        It is here if the effect's pass gave its errors too.
    """

    means: Estimate
    adjust: bool = False
    counts: dict[str, int] = field(default_factory=dict)
    reduced_form: Estimate | None = None


class LateEstimator(IVEstimator):
    """MR-LATE, solved on one design. The checks and the summary reuse what it has computed.

    With ``adjust``, the ``system`` has the adjusted equations and then the paper's, which set the
    level of the compliers' means. The draws of a bootstrap or a jackknife hold the adjustment
    fixed, as the analytic errors do, unless ``interact=`` makes each draw a whole fit.
    """

    first_stage: LateFirstStage
    system: Equations

    def __init__(self, data: IVData, adjust: bool) -> None:
        self.data, self.design, self.adjust = data, data.design, adjust
        self.first_stage = LateFirstStage(data)
        left_sides = partial(_adjusted_and_plain, self.adjustment) if adjust else products()
        self.system = solve_equations(self.first_stage, left_sides)
        self.effect_combinations = self.system.treatment_effects[: self.system.width]

    @classmethod
    def on(cls, design: Design, adjust: bool) -> "LateEstimator":
        """Solve it on a design."""
        return cls(IVData(design), adjust)

    def fit(self, cov_estimator: CovarianceEstimator) -> LateFit:
        """Give the effect, the means and the first stages their errors."""
        first_stage, system, width = self.first_stage, self.system, self.system.width
        if first_stage.interacted and cov_estimator.kind in _REFUSED_WITH_INTERACT:
            reason = _REFUSED_WITH_INTERACT[cov_estimator.kind]
            raise InputError(f"interact= cannot use cov_type={cov_estimator.kind!r}: {reason}")
        self.allow_for_adjusting(system, cov_estimator)
        cov_estimator = self.bind(cov_estimator)
        refit = None
        if first_stage.interacted or (self.adjust and cov_estimator.options.textbook_rules):
            on_draw = partial(_reported_on, self.adjust, self.data.y_mean)
            refit = refitting_design(self.design, on_draw, width + 2)
        alone, for_errors = np.zeros(width, dtype=bool), cov_estimator
        if isinstance(system, Interacted):
            alone[1:] = system.slopes_of_single_clusters(cov_estimator.clusters)
        if alone.any() and cov_estimator.is_small_sample:
            # A cluster with its own effect has no residual to scale. The average's error is then
            # the spread of those effects, which the textbook formula measures.
            for_errors = cov_estimator.for_checks
        parts = [self._reported(), *(system[equation] for equation in first_stage.equations)]
        if for_errors.is_small_sample and self.data.has_every_outcome:
            parts.append(system[REDUCED_FORM])  # The summary shows it, and this saves a pass.
        reported, of_ta, of_tb, *reduced_form = estimate_system(
            system, for_errors, self.design.absorbed_parameters, parts, wild=True, refit=refit
        )
        if not first_stage.interacted:
            reported = with_mutual_covariance(
                reported, first_stage, system, self._reported(), cov_estimator
            )
        return LateFit(
            effect=reported[:width].unmeasured(alone),
            first_stages=(of_ta, of_tb),
            instruments=first_stage.instruments,
            cov_estimator=cov_estimator,
            n_params=self.n_params,
            warnings=(*self.design.warnings, *first_stage.warnings),
            means=reported[width:].shifted(np.full(2, self.data.y_mean)),
            adjust=self.adjust,
            counts=self.data.counts,
            reduced_form=next(iter(reduced_form), None),
        )

    def allow_for_adjusting(self, system: LinearSystem, cov_estimator: CovarianceEstimator) -> None:
        """The default errors count the adjustment's own where it matters; the others do not."""
        if self.adjust and cov_estimator.is_small_sample:
            self.adjustment.add_error_to(system)

    def other_effect(self, cov_estimator: CovarianceEstimator) -> Estimate:
        """The paper's estimate if this one is adjusted, and the adjusted one if it is not."""
        system = self.adjusted_system
        combination = system.treatment_effects[[-system.width if self.adjust else 0]]
        refit, adjusts_again = None, cov_estimator.options.textbook_rules and not self.adjust
        if self.first_stage.interacted or adjusts_again:
            refit = refitting_design(self.design, partial(_effect_on, not self.adjust), 1)
        n_absorbed = self.design.absorbed_parameters
        parts = [combination]
        return estimate_system(system, cov_estimator, n_absorbed, parts, wild=True, refit=refit)[0]

    @cached_property
    def adjustment(self) -> Adjustment:
        """The regression that adjusts the outcome."""
        return Adjustment(self.first_stage)

    @cached_property
    def adjusted_system(self) -> Equations:
        """A system that begins with the adjusted equations, whether or not they were asked for."""
        if self.adjust:
            return self.system
        return solve_equations(self.first_stage, self.adjustment.products)

    @property
    def constructor(self) -> Callable[[Design], IVEstimator]:
        """What solves MR-LATE on another design."""
        return partial(LateEstimator.on, adjust=self.adjust)

    @property
    def instrument_weights(self) -> Floats:
        """The only instrument, or z̃a − z̃b."""
        contrast = self.first_stage.contrast
        return contrast if len(contrast) > 1 else np.ones(1)

    @property
    def n_unknown(self) -> int:
        """The number of rows whose treatment is unknown."""
        return self.data.n_unknown

    @property
    def regressors(self) -> Regressors:
        """Ta, and its products with the modifiers."""
        means = self.system.modifier_means if isinstance(self.system, Interacted) else np.empty(0)
        return _LateRegressors(means, self.effect[1:] / self.first_stage.residualizer.total_weight)

    def _reported(self) -> Floats:
        """The effect ρ and its slopes; then λa and λb, as their unadjusted midpoint ± ρ/2.

        They are combinations (width + 2, c) of the coefficients, for the centred outcome.
        """
        system, effects = self.system, self.effect_combinations
        middle = (system.treated + system.untreated)[-system.width] / 2
        return np.vstack([effects, middle + effects[0] / 2, middle - effects[0] / 2])


@dataclass(frozen=True)
class _LateRegressors(Regressors):
    """``slopes`` are the effect's in the modifiers, over the total weight."""

    modifier_means: Floats
    slopes: Floats

    def columns(self, treatment: Floats, modifiers: Floats) -> Floats:
        ta = indicators(treatment)[0]
        return side_by_side([ta, (modifiers - self.modifier_means) * ta[:, None]], len(ta))

    def known(self, treatment: Floats) -> Mask:
        return np.not_equal(*indicators(treatment))

    def influence_on_fit(self, block: IVBlock, influence: Floats) -> Floats:
        """The error in the modifiers' means moves the average effect, and not the fit."""
        if not len(self.slopes):
            return influence
        centred = weighted(block.modifiers - self.modifier_means, block.weights)
        influence = influence.copy()
        influence[:, 0] -= centred @ self.slopes
        return influence


def _adjusted_and_plain(adjustment: Adjustment, block: IVBlock) -> dict[str, Floats]:
    adjusted, plain = adjustment.products(block), products()(block)
    return {name: side_by_side([adjusted[name], plain[name]], len(block)) for name in adjusted}


def _effect_on(adjust: bool, design: Design) -> Floats:
    return LateEstimator.on(design, adjust).effect[:1]


def _reported_on(adjust: bool, y_mean: float, design: Design) -> Floats:
    """A draw's estimates, with its means measured from the whole sample's mean outcome."""
    estimator = LateEstimator.on(design, adjust)
    values = estimator._reported() @ estimator.system.values
    values[-2:] += estimator.data.y_mean - y_mean
    return values
