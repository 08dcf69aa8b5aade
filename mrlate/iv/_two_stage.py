"""What every IV estimator gives, and the two plain ones: 2SLS and OLS."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrlate._errors import InputError, MRLATEError, counted
from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import WarningText
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._directions import Directions
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._resampling import Replicator, ResamplingPlan, refitting
from mrlate.inference._system import (
    directions_of,
    estimate_coefficients,
    estimate_system,
    influence_of,
    unadjusted_covariance,
)
from mrlate.iv._first_stage import FirstStage, IVBlock, IVData, rows_with_outcome
from mrlate.iv._leave_out import mutual_covariance, with_mutual_covariance
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import times


@dataclass(frozen=True)
class IVFit(Migrated):
    """The output of an IV estimator, which its results hold and show.

    Attributes
    ----------
    effect : Estimate
        The coefficients of the endogenous regressors.
    first_stages : tuple of Estimate
        For each endogenous regressor, the coefficients of the ``instruments``.
    n_params : int
        The K of the effect's small-sample correction.
    warnings : tuple
        About the input, and the columns that were dropped as collinear.
    """

    effect: Estimate
    first_stages: tuple[Estimate, ...]
    instruments: tuple[str, ...]
    cov_estimator: CovarianceEstimator
    n_params: int
    warnings: tuple[WarningText, ...]


@dataclass(frozen=True)
class Regressors:
    """How the treatment enters the structural equation: here as it is, in every row."""

    def columns(self, treatment: Floats, modifiers: Floats) -> Floats:
        """The columns (n, k) that the effect multiplies."""
        return treatment

    def known(self, treatment: Floats) -> Mask:
        """The rows (n,) on which the equation can be evaluated."""
        return ~np.isnan(treatment.sum(axis=1))

    def influence_on_fit(self, block: IVBlock, influence: Floats) -> Floats:
        """The part of the influence on the effect, (n, k), that moves the fitted values."""
        return influence


class IVEstimator(ABC):
    """An IV estimator, solved on one design.

    Attributes
    ----------
    system : LinearSystem
        Its equations, with c coefficients in all.
    effect_combinations : (k, c) array
        The combinations of those coefficients that are the effect.
    """

    first_stage: FirstStage
    system: LinearSystem
    effect_combinations: Floats

    @property
    def effect(self) -> Floats:
        """The estimates, (k,)."""
        return self.effect_combinations @ self.system.values

    @property
    def n_params(self) -> int:
        """The K of the effect's small-sample correction."""
        return self.first_stage.n_exog + len(self.effect_combinations)

    @property
    def n_unknown(self) -> int:
        """The number of rows on which the structural equation cannot be evaluated."""
        return 0

    @property
    def regressors(self) -> Regressors:
        """How the treatment enters the structural equation."""
        return Regressors()

    @property
    @abstractmethod
    def constructor(self) -> Callable[[Design], "IVEstimator"]:
        """What solves the same estimator on another design, such as a bootstrap's draw."""

    @property
    def instrument_weights(self) -> Floats:
        """The combination (L,) of the residualized instruments that the effect rests on."""
        on_effect = self.system.fitted_instruments @ self.effect_combinations[0]
        weights = on_effect[self.first_stage.residualized.at["z"]]
        return weights / np.abs(weights).max()  # Tiny row weights would make them overflow.

    def unadjusted_covariance(self) -> Floats:
        """The effect's, (k, k), under homoskedasticity."""
        return unadjusted_covariance(self.system, self.effect_combinations)

    def influence(self) -> BlockInfluence:
        """Each row's influence on the effect."""
        return influence_of(self.system, self.effect_combinations)

    def directions(self) -> Directions:
        """The effect's directions."""
        return directions_of(self.system, self.effect_combinations)

    def bind(self, cov_estimator: CovarianceEstimator) -> CovarianceEstimator:
        """The covariance estimator with this estimate's bandwidth and effective clusters."""
        first_stage, weights = self.first_stage, self.instrument_weights
        squares = weights @ first_stage.gram @ weights
        weights = weights / np.sqrt(squares / first_stage.residualizer.total_weight)

        instrument = first_stage.combined(weights)
        cov_estimator = cov_estimator.with_bandwidth(lambda: self.influence().stacked()[:, 0])
        return cov_estimator.with_effective_clusters(first_stage.rows, instrument)


def refitting_design(
    design: Design, statistic: Callable[[Design], Floats], width: int
) -> Callable[[ResamplingPlan], Replicator]:
    """What repeats a statistic (width,) that is not linear in the rows' sums, by whole fits."""

    def build(plan: ResamplingPlan) -> Replicator:
        if not design.in_memory:
            raise refits_refused("jackknife" if plan.seed is None else "bootstrap")
        return refitting(partial(_on_draw, statistic, replace(design, clusters=())), width)(plan)

    return build


def refits_refused(kind: str) -> InputError:
    """The error for draws that would each take many passes over a scan."""
    return InputError(
        f"Each {kind} draw would have to fit the scan again, as it must with interact=. Leave "
        "cov_type= out."
    )


def _on_draw(
    statistic: Callable[[Design], Floats], design: Design, frequency_weights: Integers
) -> Floats:
    return statistic(design.resampled(frequency_weights))


# Two-stage least squares, with the reduced form and the first stages in the same system.

REDUCED_FORM = Equation("y", "z", "z")
_MOST_TESTED = 100  # With more instruments, the least of their own df stands in.


@dataclass(frozen=True)
class TwoStageFit(IVFit):
    """The output of 2SLS.

    Attributes
    ----------
    reduced_form : Estimate
        The instruments' coefficients for the outcome.
    moments : tuple
        The reduced form and then the first stages, their joint covariance, and its degrees of
        freedom. With many instruments they are large, and as bare arrays they go with the rows.
    """

    reduced_form: Estimate
    moments: tuple[Floats, Floats, float]


class TwoStageLeastSquares(IVEstimator):
    """2SLS of a design's outcome on any number of endogenous regressors.

    Parameters
    ----------
    treatment : (nobs,) array, optional
        A constructed column, to use in the place of the design's treatment.
    """

    def __init__(self, data: IVData, treatment: Floats | None = None) -> None:
        labels = data.design.treatment.names
        data.require_varying_outcome()
        if treatment is None:
            endog = {f"d{j}": partial(_given, j) for j in range(len(labels))}
        else:
            endog = {"d0": partial(_constructed, treatment)}
        self.first_stage = first_stage = FirstStage(data, endog, labels)
        first_stage.require_outcome_left()
        structural = Equation("y", first_stage.endog, "z")
        equations = [structural, REDUCED_FORM, *first_stage.equations]
        self.system = LinearSystem(first_stage.residualized, equations)
        self.effect_combinations = self.system[structural]
        _rank.require_rows(data.design.nobs, self.n_params)
        _rank.require_first_stage(self.system.values, first_stage.instruments, " + ".join(labels))

    @classmethod
    def on(cls, design: Design) -> "TwoStageLeastSquares":
        """Solve it on a design whose treatment is known in every row."""
        return TwoStageLeastSquares(IVData(design))

    @property
    def constructor(self) -> Callable[[Design], IVEstimator]:
        """What solves 2SLS on another design."""
        return self.on

    def fit(self, cov_estimator: CovarianceEstimator) -> TwoStageFit:
        """Give the effect, the reduced form and the first stages their errors."""
        first_stage, system, design = self.first_stage, self.system, self.first_stage.design
        cov_estimator = self.bind(cov_estimator)
        reduced = np.vstack([system[each] for each in (REDUCED_FORM, *first_stage.equations)])
        parts = [self.effect_combinations, reduced]
        effect, moments = estimate_system(
            system, cov_estimator, design.absorbed_parameters, parts, wild=True
        )
        positions = np.arange(len(reduced)).reshape(-1, len(first_stage.instruments))
        reduced_form, *first_stages = (moments[each] for each in positions)
        return TwoStageFit(
            effect=with_mutual_covariance(effect, first_stage, system, parts[0], cov_estimator),
            first_stages=tuple(first_stages),
            instruments=first_stage.instruments,
            cov_estimator=cov_estimator,
            n_params=self.n_params,
            warnings=(*design.warnings, *first_stage.warnings),
            reduced_form=reduced_form,
            moments=(
                moments.values,
                moments.cov + mutual_covariance(first_stage, system, reduced, cov_estimator),
                instruments_df(first_stage, moments, cov_estimator),
            ),
        )


def instruments_df(
    first_stage: FirstStage, moments: Estimate, cov_estimator: CovarianceEstimator
) -> float:
    """The degrees of freedom for a joint test of the instruments, whose coefficients are given."""
    if not (cov_estimator.is_small_sample and 1 < len(first_stage.instruments) <= _MOST_TESTED):
        return moments.df
    system = LinearSystem(first_stage.residualized, [REDUCED_FORM])
    return cov_estimator.joint_df(directions_of(system, system[REDUCED_FORM]))


def iv_where_known(design: Design, treatment: Floats, options: Options) -> tuple[Estimate, int]:
    """2SLS on the rows where a treatment (nobs,) is known, and their number; else NaN and 0."""
    try:
        known = design.resampled(~np.isnan(treatment))
        kept = known.sample.used[design.sample.used]
        estimator = TwoStageLeastSquares(IVData(known), treatment[kept])
        return estimator.fit(CovarianceEstimator.on(known, options)).effect, known.nobs
    except MRLATEError:
        return Estimate(np.full(1, np.nan)), 0


def reduced_form_of(
    first_stage: FirstStage, cov_estimator: CovarianceEstimator
) -> tuple[Estimate, Sequence[str]]:
    """The instruments' coefficients for the outcome on all rows that have one, and their names."""
    if not first_stage.data.has_every_outcome:
        design = first_stage.design.where(rows_with_outcome)
        first_stage = FirstStage(IVData(design), {}, ())
        cov_estimator = CovarianceEstimator.on(design, cov_estimator.options)
    system = LinearSystem(first_stage.residualized, [REDUCED_FORM])
    n_absorbed = first_stage.design.absorbed_parameters
    estimate = estimate_coefficients(system, cov_estimator, n_absorbed, wild=True)
    return estimate, first_stage.instruments


def _given(number: int, block: IVBlock) -> Floats:
    return block.treatment[:, number]


def _constructed(treatment: Floats, block: IVBlock) -> Floats:
    return treatment[block.rows]


# OLS, as the IV estimator that has no endogenous regressor. All is in its structural equation.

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
            residual = block.w * first_stage.residualized.values(block)[:, 0]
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
