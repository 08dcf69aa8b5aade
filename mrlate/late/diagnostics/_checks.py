"""The checks of a fit: each way in which MR-LATE is known to go wrong, with what to do about it."""

import numpy as np

from mrlate._errors import EstimationError
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F
from mrlate.iv._binary import SIDES
from mrlate.iv._data import IVData
from mrlate.iv._strength import weak, weak_instrument
from mrlate.late._equations import Equations
from mrlate.late._estimator import LateEstimator, LateFit
from mrlate.late._interacted import Interacted
from mrlate.late.diagnostics import _remedy, _response, _stages
from mrlate.late.diagnostics._advice import Rival, if_answers_are_wrong, other_estimators
from mrlate.late.diagnostics._score import contains_instrument
from mrlate.late.diagnostics._specification import Specification
from mrlate.late.postestimation._anderson_rubin import CAPACITY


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
        or _remedy.flexible_control(estimator, cov_estimator)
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
    """Under the model's assumptions, the estimate lies within the bounds by exclusion."""
    first_stage, estimate = system.first_stage, Rival.of(system)
    if first_stage.interacted or not first_stage.data.has_every_outcome:
        return None
    filled_in = first_stage.filled_in
    least = filled_in.by_exclusion
    lower, upper = filled_in.ends(least, filled_in.greatest)
    beyond = max(lower - estimate.value, estimate.value - upper)
    if beyond <= np.nan_to_num(fit.effect.std_errors[0]) / 4:
        return None
    ends = filled_in.system(least, filled_in.greatest)
    for end in np.eye(2, len(ends.values)):
        if not estimate.differs(Rival(ends, end[None]), cov_estimator, level=0.025):
            return None
    text = (
        f"The estimate, {estimate.value:.4g}, lies outside its own bounds, from {lower:.4g} to "
        f"{upper:.4g}, by more than chance. Being known depends on the outcome or the instrument, "
        f"or some answers are wrong, and it is biased. {other_estimators(first_stage)} "
        + if_answers_are_wrong(first_stage)
    )
    return WarningText("outside-bounds", AssumptionWarning, text)


def _impossible_mean(data: IVData, means: Estimate) -> WarningText | None:
    """A mean must lie within the outcome's range. For a 0/1 outcome, that can bind."""
    low, high = data.y_ends
    intervals, slack = means.interval(0.998), 1e-9 * (high - low)
    for side, value, (lower, upper) in zip(SIDES, means.values, intervals, strict=True):
        if upper < low - slack or lower > high + slack:
            text = (
                f"The compliers' mean outcome if {side} is {value:.4g}, outside the outcome's "
                f"range [{low:.4g}, {high:.4g}] by more than chance. Some answers are wrong, or "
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
