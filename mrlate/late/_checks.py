"""The checks of a fit: each way in which MR-LATE is known to go wrong, with what to do about it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mrlate._errors import EstimationError, MRLATEError
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F
from mrlate.iv._first_stage import SIDES, IVBlock, IVData
from mrlate.iv._strength import weak, weak_instrument
from mrlate.late import _covariates, _response, _stages
from mrlate.late._anderson_rubin import CAPACITY
from mrlate.late._equations import Adjustment, Equations, LateFirstStage
from mrlate.late._estimator import LateEstimator, LateFit
from mrlate.late._interacted import Interacted, solve_equations
from mrlate.late._response import LEVEL, Rival, if_answers_are_wrong, other_estimators
from mrlate.late._specification import Specification
from mrlate.late._stages import contains_instrument
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values
from mrlate.report._tables import number


def run_checks(
    estimator: LateEstimator, fit: LateFit, specification: Specification
) -> list[WarningText]:
    """The warnings, most severe first."""
    try:
        fault = _about_the_model(estimator, fit, specification)
    except EstimationError as error:
        text = f"The model's checks could not be run, so the estimate may be biased. {error}"
        fault = WarningText("checks-not-run", AssumptionWarning, text)
    refit = "Refit without interact=. " if estimator.first_stage.interacted else ""
    advice = (
        f"The estimate may be biased and its interval too narrow. {refit}{CAPACITY.advice(fit)}"
    )
    weakness = (
        weak_instrument(estimator.first_stage, fit, advice)
        or _stages.same_sign(estimator.first_stage, advice)
        or _weak_interaction(estimator, fit)
    )
    return [warning for warning in (fault, weakness) if warning]


def doubt_about_exclusion(
    estimator: LateEstimator, fit: LateFit, specification: Specification
) -> str:
    """Why the instrument or the period may move who is known; empty if no check says so."""
    first_stage, cov_estimator = estimator.first_stage, fit.cov_estimator.for_checks
    if not estimator.n_unknown:
        return ""
    if _response.trends(first_stage, fit):
        return "being known varies between groups or periods"
    is_seen = (
        _stages.have_one_sign(first_stage)
        or _stages.coded_arm(first_stage)
        or _stages.response_by_arm(first_stage, cov_estimator)
        or _stages.not_proportional(estimator.system, cov_estimator)
    )
    # The specification test also fails where the bounds hold. The implied rates tell which it is.
    is_likely = _response.implied_rates(first_stage).max() > 1 and specification.warning()
    return "being known seems to depend on the instrument" if is_seen or is_likely else ""


def _about_the_model(
    estimator: LateEstimator, fit: LateFit, specification: Specification
) -> WarningText | None:
    """The first fault that is found, since it would trip later checks."""
    first_stage, cov_estimator = estimator.first_stage, fit.cov_estimator.for_checks
    if _stages.have_one_sign(first_stage):  # By chance, so the instrument is too weak to check.
        return None
    if not estimator.n_unknown:
        return _impossible_mean(estimator.data, fit.means) or specification.negative_share()
    return (
        _stages.coded_arm(first_stage)
        or contains_instrument(first_stage, cov_estimator, fit.adjust)
        or _stages.not_proportional(estimator.system, cov_estimator)
        or _response.trends(first_stage, fit)
        or flexible_control(estimator, cov_estimator)
        or _response.effect_varies(estimator, cov_estimator)
        or specification.warning()
        or _outside_bounds(estimator.system, fit, cov_estimator)
        or _stages.response_by_arm(first_stage, cov_estimator)
        or _impossible_mean(estimator.data, fit.means)
        or specification.negative_share()
    )


def _outside_bounds(
    system: Equations, fit: LateFit, cov_estimator: CovarianceEstimator
) -> WarningText | None:
    """Under the model's assumptions, the estimate lies within the exclusion bounds."""
    first_stage, estimate = system.first_stage, Rival.of(system)
    if first_stage.interacted or not first_stage.data.has_every_outcome:
        return None
    filled_in = first_stage.filled_in
    least = filled_in.by_exclusion
    lower, upper = filled_in.ends(least, filled_in.greatest)
    beyond = max(lower - estimate.value, estimate.value - upper)
    if beyond <= np.nan_to_num(fit.effect.std_errors[0]) / 4:
        return None
    ends = filled_in.system([filled_in.greatest, least])
    for end in np.eye(2, len(ends.values)):
        if not estimate.differs(Rival(ends, end[None]), cov_estimator, level=0.025):
            return None
    text = (
        f"The estimate, {number(estimate.value)}, lies outside its exclusion bounds, from "
        f"{number(lower)} to {number(upper)}, by more than chance. Being known depends on the "
        "outcome or the instrument, or some answers are wrong, and it is biased. "
        f"{other_estimators(first_stage)} " + if_answers_are_wrong(first_stage)
    )
    return WarningText("outside-bounds", AssumptionWarning, text)


def _impossible_mean(data: IVData, means: Estimate) -> WarningText | None:
    """A mean must lie within the outcome's range. For a 0/1 outcome, that can bind."""
    low, high = data.y_ends
    intervals, slack = means.interval(0.998), 1e-9 * (high - low)
    for side, value, (lower, upper) in zip(SIDES, means.values, intervals, strict=True):
        if upper < low - slack or lower > high + slack:
            text = (
                f"The compliers' mean outcome if {side} is {number(value)}, outside the outcome's "
                f"range [{number(low)}, {number(high)}] by more than chance. "
                "Some answers are wrong, or "
                "the instrument is not valid or changes who is known. Report reduced_form."
            )
            return WarningText("impossible-mean", AssumptionWarning, text)
    return None


def _weak_interaction(estimator: LateEstimator, fit: LateFit) -> WarningText | None:
    if not isinstance(estimator.system, Interacted):
        return None
    f_stat = estimator.system.conditional_f(fit.cov_estimator)
    if not f_stat < WEAK_F:
        return None
    return weak(
        f"is weak for some values of the terms in interact=: the conditional F is {f_stat:.1f}, "
        f"below {WEAK_F:g}. Use fewer or coarser terms."
    )


# Would a more flexible control change the estimate? If so, say which to use.

_TRIED = 3  # The most controls whose remedies are fitted.
_WIDEST = 25  # The most columns of one term that can be interacted.
_SCREEN = 2.1  # A rough t statistic below which the exact one, at 1%, is not worth computing.


@dataclass(frozen=True)
class _Remedy:
    """A term to interact, and a ``form`` for it that is more flexible than a line, if there is one.

    ``columns`` gives a block's columns of the term, and ``curves`` those that the form adds.
    """

    term: str
    columns: Values
    form: str = ""
    curves: Values | None = None


def flexible_control(
    estimator: LateEstimator, cov_estimator: CovarianceEstimator
) -> WarningText | None:
    """If interacting a control, in a flexible form, would change the adjusted estimate."""
    first_stage, needed = estimator.first_stage, {}
    for remedy in _suspects(first_stage, cov_estimator):
        with suppress(MRLATEError):  # It is collinear with other terms, or has no first stage.
            mended = Rival.of(_mended(first_stage, remedy))
            if Rival.of(estimator.adjusted_system).differs(mended, cov_estimator):
                needed[remedy] = mended.value
    if not needed:
        return None
    names = " and ".join(repr(remedy.term) for remedy in needed)
    terms = dict.fromkeys([*first_stage.design.modifiers.terms, *(each.term for each in needed)])
    forms = " and ".join(f"{each.term} as {each.form}" for each in needed if each.form)
    moves = " and ".join(map(number, needed.values()))
    steps = f'interact="{" + ".join(terms)}"' + (f", and enter {forms}" if forms else "")
    text = (
        f"Being known varies with {names}, in a way that adjusting alone does not mend: a more "
        f"flexible model moves the adjusted estimate from "
        f"{number(Rival.of(estimator.adjusted_system).value)} to {moves}. Refit with "
        f"{steps}. That averages the effect over everyone's {names}, not over the compliers'."
    )
    if first_stage.data.has_every_outcome:
        text += " For the compliers' effect, report the exclusion bounds, "
        text += "bounds(misreporting=False)."
    return WarningText("response-varies", AssumptionWarning, text)


def _suspects(first_stage: LateFirstStage, cov_estimator: CovarianceEstimator) -> list[_Remedy]:
    """Remedies for the controls that fail the balance test worst, and for interacted ones.

    The test cannot see those, and interacting a control in the wrong form can do harm.
    """
    design, terms = first_stage.design, np.array(first_stage.data.control_terms)
    rough, testable = np.zeros(len(design.controls)), _covariates.testable(first_stage)
    if testable.any():
        rough = np.abs(_rough_balance(first_stage))[: len(rough)] * testable
    worst: dict[str, int] = {}
    for column in np.argsort(-rough)[: np.count_nonzero(rough > _SCREEN)]:
        if len(worst) < _TRIED and np.count_nonzero(terms == terms[column]) <= _WIDEST:
            worst.setdefault(str(terms[column]), int(column))
    chosen = np.isin(np.arange(len(rough)), list(worst.values()))
    pvalues = _covariates.covariate_effects(first_stage, chosen, cov_estimator).pvalues
    remedies = []
    for term, pvalue in zip(terms[: len(rough)][chosen], pvalues, strict=True):
        if pvalue * np.count_nonzero(terms == term) < LEVEL:
            remedies.append(_remedy(first_stage, str(term)))
    interacted = [*dict.fromkeys(design.modifiers.terms)][:_TRIED]
    reshaped = [_remedy(first_stage, term) for term in interacted]
    return remedies + [remedy for remedy in reshaped if remedy.form]


def _rough_balance(first_stage: LateFirstStage) -> Floats:
    """Each control's t statistic in the balance test, with a variance that needs no regression."""
    score = _response.effect_score(first_stage)

    def sums(block: IVBlock) -> tuple[Floats, Floats]:
        centred, scores = block.controls - first_stage.residualizer.means, block.w * score(block)
        return scores @ centred, scores**2 @ np.square(centred, out=centred)

    gaps, variances = first_stage.rows.total(sums)
    return gaps / np.sqrt(np.where(variances > 0, variances, np.inf))


def _remedy(first_stage: LateFirstStage, term: str) -> _Remedy:
    positions = np.flatnonzero(np.array(first_stage.data.control_terms) == term)
    if len(positions) > 1:
        positions = positions[first_stage.residualizer.kept[positions]]

    def columns(block: IVBlock) -> Floats:
        return block.controls[:, positions]

    def first_column(block: IVBlock) -> Floats:
        return block.controls[:, positions[0]]

    few = first_stage.data.few_values(first_column, 6) if len(positions) == 1 else ()
    if few is not None and len(few) <= 2:
        return _Remedy(term, columns)
    # bs(x, df=5) is a cubic spline with knots at the thirds. These columns and x span the same.
    levels = np.array([0, 1 / 3, 2 / 3, 1])
    low, *knots, high = first_stage.rows.quantiles([first_column], levels)[0]

    def curves(block: IVBlock) -> Floats:
        x, y = ((columns(block) - knot) / (high - low) for knot in knots)
        return np.hstack([x * x, x * x * x, np.maximum(x, 0) * x * x, np.maximum(y, 0) * y * y])

    name = f"I({term.replace(':', ' * ')})" if ":" in term else term
    return _Remedy(term, columns, f"bs({name}, df=5)" if few is None else f"C({name})", curves)


def _mended(first_stage: LateFirstStage, remedy: _Remedy) -> Equations:
    """The adjusted equations with the remedy's term interacted, in its flexible form."""
    is_interacted = remedy.term in first_stage.design.modifiers.terms

    def controls(block: IVBlock) -> Floats:
        if remedy.curves is None:
            return block.controls
        return side_by_side([block.controls, remedy.curves(block)], len(block))

    def modifiers(block: IVBlock) -> Floats:
        if is_interacted:
            return block.modifiers
        return side_by_side([block.modifiers, remedy.columns(block)], len(block))

    flexible = LateFirstStage(first_stage.data, controls, modifiers)
    return solve_equations(flexible, Adjustment(flexible).products)
