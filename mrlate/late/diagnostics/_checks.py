"""The checks of a fit: each way in which MR-LATE is known to go wrong, with what to do about it."""

import numpy as np

from mrlate._errors import EstimationError, counted
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.iv._binary import SIDES, BinaryBlock, BinaryData
from mrlate.late._estimator import LateEstimator, LateFit
from mrlate.late._first_stage import LateFirstStage
from mrlate.late._interacted import Interacted
from mrlate.late.diagnostics import _remedy, _response
from mrlate.late.diagnostics._score import contains_instrument, score_warning
from mrlate.late.diagnostics._specification import Specification
from mrlate.late.postestimation import _bounds
from mrlate.linear._iv import Equation, LinearSystem

_PARALLEL_TRENDS = WarningText(
    "difference-in-differences",
    AssumptionWarning,
    "The instrument is a difference in differences, and the share unknown varies between groups or "
    "periods. Neither the paper's estimate nor the adjusted one is safe: Ta and Tb need parallel "
    "trends of their own. Report the instrument's effect on the outcome, which needs no treatment.",
)

_AGAINST_EXCLUSION = {
    "coded-arm": "being known depends on the arm",
    "same-sign": "being known seems to depend on the instrument",
    "difference-in-differences": "being known varies between groups or periods",
    "specification-test": "the specification test fails, so being known may depend on the arm",
}


def run_checks(
    estimator: LateEstimator, fit: LateFit, specification: Specification
) -> list[WarningText]:
    """The warnings, most severe first. A fault that would trip the later checks ends them."""
    first_stage = estimator.first_stage
    found = [_mistaken_indicators(first_stage) or _coded_arm(first_stage)]
    if not any(found):
        try:
            found = [_two_treatments(first_stage), *_about_the_model(estimator, fit, specification)]
        except EstimationError as error:
            text = f"The model's checks could not be run, so the estimate may be biased. {error}"
            found = [WarningText("checks-not-run", AssumptionWarning, text)]
    found += [
        _dropped_outcomes(estimator.data),
        _weak_interaction(estimator, fit),
        _weak_instrument(first_stage, fit),
    ]
    return [warning for warning in found if warning]


def doubt_about_exclusion(
    estimator: LateEstimator, fit: LateFit, specification: Specification
) -> str:
    """Why the instrument or the period may move who is known; empty if no check says so."""
    codes = {warning.code for warning in run_checks(estimator, fit, specification)}
    return next((reason for code, reason in _AGAINST_EXCLUSION.items() if code in codes), "")


def _about_the_model(
    estimator: LateEstimator, fit: LateFit, specification: Specification
) -> list[WarningText | None]:
    first_stage, cov_estimator = estimator.first_stage, fit.cov_estimator.for_checks
    score = contains_instrument(first_stage, cov_estimator, fit.adjust)
    if _response.is_difference_in_differences(first_stage):
        unsafe = estimator.n_unknown and _response.varies_with_design(first_stage)
        return [score, _PARALLEL_TRENDS if unsafe else None]
    if score:
        return [score]
    advice = _remedy.advice(estimator, cov_estimator)
    if advice and advice.code == "response-varies":  # The other checks would only repeat it.
        return [advice]
    failure = specification.warning()
    if failure or advice:
        return [failure, advice]
    impossible = _impossible_mean(estimator.data, fit.means)
    return [impossible or _outside_bounds(first_stage, fit, cov_estimator)]


def _mistaken_indicators(first_stage: LateFirstStage) -> WarningText | None:
    """Whatever moves rows into Ta moves them out of Tb, so the two fits should be opposites."""
    (of_a, across), (_, of_b) = first_stage.fitted_gram
    correlation, names = across / np.sqrt(of_a * of_b), first_stage.design.treatment.names
    two_regressors = len(names) == 2 and len(first_stage.instruments) > 1
    if correlation <= (-0.5 if two_regressors else 0):
        return None
    signs = "The first stages are not opposites"
    if correlation > 0:
        signs = "Both first stages have the same sign"
    if len(names) == 1:
        cause = (
            "the instrument changes whose treatment is known, or is too weak to use. "
            "If a blank means untreated, fill it in."
        )
    elif two_regressors:
        cause = (
            f"{names[0]!r} and {names[1]!r} look like two endogenous regressors, but were read as "
            "the surely treated and the surely untreated of one treatment. For two treatments, use "
            "IV2SLS, or fit each on its own rows."
        )
    else:
        cause = f"{names[1]!r} does not mark the surely untreated."
    if len(names) == 2:
        cause += f" If it is a second report of being treated, write agreement({', '.join(names)})."
    text = f"{signs}, so the estimate is not the effect: {cause}"
    return WarningText("same-sign", AssumptionWarning, text)


def _two_treatments(first_stage: LateFirstStage) -> WarningText | None:
    """Two treatments that crowd each other out are near opposites, but can be moved apart."""
    names, spare = first_stage.design.treatment.names, len(first_stage.instruments) - 1
    if len(names) < 2 or not spare:
        return None
    mean_weight = first_stage.residualizer.total_weight / first_stage.design.nobs
    (of_a, across), (_, of_b) = first_stage.fitted_gram / mean_weight
    apart = of_b - across**2 / of_a  # The part of Tb's first stage that Ta's does not explain.
    noise = spare * (1 + abs(across) / of_a) ** 2 / 4  # The most that chance adds, on average.
    if apart < max(0.1 * of_b, WEAK_F * noise):
        return None
    return WarningText(
        "two-treatments",
        AssumptionWarning,
        f"The instruments move {names[0]!r} and {names[1]!r} separately, as they would two "
        "endogenous regressors. They were read as the surely treated and the surely untreated of "
        "one treatment. For two treatments, use IV2SLS. If they are such marks, give the treatment "
        "as one column of 1, 0 and missing.",
    )


def _coded_arm(first_stage: LateFirstStage) -> WarningText | None:
    """An arm that was filled in by rule has no unknown rows, and so the instrument moves them."""
    if not first_stage.data.n_unknown:
        return None
    low, high, _ = first_stage.z_range

    def counts(block: BinaryBlock) -> Floats:
        """Of the treated, the untreated and the unknown: in all, and then in each arm."""
        z = first_stage.z(block)
        unknown = ~block.known if block.has_y is None else ~block.known & block.has_y
        arms = [np.ones(len(block), dtype=bool), (z == low).all(axis=1), *(z == high).T]
        states = block.ta, block.tb, unknown
        return np.array([[np.count_nonzero(arm & state) for state in states] for arm in arms])

    everyone, *arms = first_stage.rows.total(counts)
    for arm in arms:
        (*_, unknown_in_arm), (*_, unknown_elsewhere) = arm, everyone - arm
        expected = arm.sum() * unknown_elsewhere / max((everyone - arm).sum(), 1)
        if not unknown_in_arm and expected >= 10 and arm.max() >= 0.95 * arm.sum():
            if "score" in first_stage.design.extras:
                return score_warning(": the band holds no row of one of its arms")
            return _about_the_arm(first_stage, int(arm.argmax()), arm.sum(), unknown_elsewhere)
    return None


def _about_the_arm(first_stage: LateFirstStage, side: int, size: int, unknown: int) -> WarningText:
    equations = [Equation("y", "ta", "z"), Equation("y", "tb", "z")]
    lower, upper = sorted(LinearSystem(first_stage.residualized, equations).values * [1, -1])
    between = f", from {lower:.4g} to {upper:.4g}," if first_stage.data.has_every_outcome else ""
    return WarningText(
        "coded-arm",
        AssumptionWarning,
        f"None of the {size:,} rows in one arm of {first_stage.design.instruments.terms[0]!r} is "
        f"unknown, against {unknown:,} of the others, as when a control arm is coded {1 - side} by "
        "rule. Being known then depends on the instrument, and MR-LATE is biased, unless only the "
        f"{SIDES[1 - side]} ever go missing. Use that arm's own answers, with their gaps, if there "
        f"are any. Otherwise report the intention-to-treat effect, or the range{between} "
        "that IV gives with the unknown taken as treated and as untreated. IV on the complete "
        "cases is valid if answers are missing at random.",
    )


def _impossible_mean(data: BinaryData, means: Estimate) -> WarningText | None:
    """A mean must lie within the outcome's range. For a 0/1 outcome, that can bind."""
    low, high = data.y_ends
    intervals, slack = means.interval(0.998), 1e-9 * (high - low)
    for side, value, (lower, upper) in zip(SIDES, means.values, intervals, strict=True):
        if upper < low - slack or lower > high + slack:
            return WarningText(
                "impossible-mean",
                AssumptionWarning,
                f"The compliers' mean outcome if {side} is {value:.4g}, outside the outcome's "
                f"range [{low:.4g}, {high:.4g}] by more than sampling error. Some marks are wrong, "
                "or the instrument is not valid or changes who is known. See bounds() and "
                "sensitivity().",
            )
    return None


def _outside_bounds(
    first_stage: LateFirstStage, fit: LateFit, cov_estimator: CovarianceEstimator
) -> WarningText | None:
    if first_stage.interacted or not _bounds.applies(first_stage):
        return None
    lower, upper = fit.effect.interval(0.95)[0]

    def misses(ends: tuple[float, float]) -> bool:
        slack = 1e-9 * abs(fit.effect.values[0])
        return bool(upper < ends[0] - slack or lower > ends[1] + slack)

    if not misses(_bounds.quick_set(first_stage)):
        return None
    joint = _bounds.coefficients(first_stage, cov_estimator, _bounds.BINS)
    ends = _bounds.confidence_interval(joint, first_stage.design.nobs, 0.95, False)
    if not misses(ends):
        return None
    return WarningText(
        "outside-bounds",
        AssumptionWarning,
        f"The estimate lies outside its own bounds, whose 95% interval is [{ends[0]:.4g}, "
        f"{ends[1]:.4g}]. Some marks are wrong, or the instrument is not valid. Report bounds(), "
        "which allows for wrong marks.",
    )


def _dropped_outcomes(data: BinaryData) -> WarningText | None:
    """Dropping rows that lack both is the complete-case analysis that MR-LATE is meant to avoid."""
    design, reasons = data.design, data.design.sample.dropped
    both, elsewhere = design.unknown_dropped, data.n_unknown / design.nobs
    dropped = sum(reasons[why] for why in reasons if why.startswith("missing outcome"))
    if both < max(10, 0.01 * design.nobs) or both <= dropped * (1 + elsewhere) / 2:
        return None
    return WarningText(
        "dropped-outcomes",
        AssumptionWarning,
        f"Of the {counted(dropped, 'row')} dropped for a missing outcome, {both:,} lack the "
        "treatment too. Dropping them biases the estimate if being observed depends on the "
        'treatment. Refit with missing_outcome="keep", which counts them as unknown.',
    )


def _weak_interaction(estimator: LateEstimator, fit: LateFit) -> WarningText | None:
    if not isinstance(estimator.system, Interacted):
        return None
    f_stat = estimator.system.conditional_f(fit.cov_estimator)
    if not f_stat < WEAK_F:
        return None
    return WarningText(
        "weak-interaction",
        InferenceWarning,
        "The instrument is weak for some values of the terms in interact=: the conditional F is "
        f"{f_stat:.1f}, below {WEAK_F:g}. Use fewer or coarser terms.",
    )


def _weak_instrument(first_stage: LateFirstStage, fit: LateFit) -> WarningText | None:
    condition = "Without interact=, " if first_stage.interacted else ""
    advice = (
        "The estimate may be biased and its interval too narrow. "
        f"{condition}anderson_rubin_set() stays valid."
    )
    warning = first_stage.weak_instrument(fit.first_stages, fit.cov_estimator, advice)
    has_no_f = np.isnan([f_statistic(stage) for stage in fit.first_stages]).any()
    if warning is None and has_no_f and np.isfinite(fit.first_stages[0].cov).all():
        text = "The first-stage F cannot be computed: there are too few clusters or draws."
        return WarningText("no-first-stage-f", InferenceWarning, text)
    return warning
