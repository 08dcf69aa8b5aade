"""The checks of a fit: each way in which MR-LATE is known to go wrong, with what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mrlate._errors import EstimationError, counted
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._linear import WEAK_F, f_statistic, weak_instrument, with_errors
from mrlate.late import _bounds, _remedy, _response
from mrlate.late._equations import FIRST_STAGES, Equations
from mrlate.late._estimator import LateFit
from mrlate.late._interacted import Interacted
from mrlate.late._score import contains_instrument, score_warning
from mrlate.late._specification import CAUSES, Specification
from mrlate.late._stage import SIDES, Part, Stage
from mrlate.linear._iv import Equation, LinearSystem

_PARALLEL_TRENDS = WarningText(
    "difference-in-differences",
    AssumptionWarning,
    "The instrument is a difference in differences, and the share unknown varies between groups or "
    "periods. Neither the paper's estimate nor the adjusted one is safe: Ta and Tb need parallel "
    "trends of their own. Report the instrument's effect on the outcome, which needs no treatment.",
)


def warnings(system: Equations, fit: LateFit) -> list[Any]:
    """The warnings, gravest first. A fault that would trip the later checks ends them."""
    stage = system.stage
    fault = _mistaken_marks(stage) or _coded_arm(stage)
    found: list[Any]
    try:
        found = [fault] if fault else [_two_margins(stage), *_about_the_model(system, fit)]
    except EstimationError as error:
        found = [
            WarningText(
                "checks-not-run",
                AssumptionWarning,
                f"The model's checks could not be run, so the estimate may be biased. {error}",
            )
        ]
    return [
        warning for warning in (*found, _dropped_outcomes(stage), *_weak(system, fit)) if warning
    ]


def _about_the_model(system: Equations, fit: LateFit) -> list[Any]:
    stage, cov_estimator = system.stage, fit.cov_estimator.for_checks
    score = contains_instrument(stage, cov_estimator, fit.adjust)
    if _response.is_difference_in_differences(stage):
        unsafe = stage.sample.unknown and _response.varies_with_design(stage)
        return [score, _PARALLEL_TRENDS] if unsafe else [score]
    if score:
        return [score]
    advice, unsettled = "", False
    if stage.sample.unknown:
        advice, unsettled = _remedy.advice(system, cov_estimator, fit.adjust)
    if not unsettled and (test := Specification(stage, cov_estimator).fails()):
        shown = f"{test.pval:.1g}" if test.pval > 1e-16 else "below 1e-16"
        failure = WarningText(
            "specification-test",
            AssumptionWarning,
            f"The specification test fails (p {shown}), so the estimate is biased. {CAUSES}",
        )
        return [failure, advice]
    return [
        advice or _impossible_mean(stage, fit.means) or _outside_bounds(stage, fit, cov_estimator)
    ]


def _mistaken_marks(stage: Stage) -> str:
    """Whatever moves rows into Ta moves them out of Tb, so the two fits should be opposites."""
    products, names = stage.fitted_products, stage.design.treatment.names
    correlation = products[0, 1] / np.sqrt(products[0, 0] * products[1, 1])
    two_regressors = len(names) == 2 and len(stage.instruments) > 1
    if correlation <= (-0.5 if two_regressors else 0):
        return ""
    signs = (
        "Both first stages have the same sign"
        if correlation > 0
        else "The first stages are not opposites"
    )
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
    return WarningText(
        "same-sign", AssumptionWarning, f"{signs}, so the estimate is not the effect: {cause}"
    )


def _two_margins(stage: Stage) -> str:
    """Two treatments that crowd each other out are near opposites, but can be moved apart."""
    names, spare = stage.design.treatment.names, len(stage.instruments) - 1
    if len(names) < 2 or not spare:
        return ""
    (a, cross), (_, b) = (
        stage.fitted_products * stage.design.nobs / stage.residualizer.absorber.weight
    )
    apart = b - cross**2 / a  # The part of Tb's first stage that Ta's does not explain.
    noise = spare * (1 + abs(cross) / a) ** 2 / 4  # The most that chance adds to it, on average.
    if apart < max(0.1 * b, WEAK_F * noise):
        return ""
    return WarningText(
        "two-treatments",
        AssumptionWarning,
        f"The instruments move {names[0]!r} and {names[1]!r} separately, as they would two "
        "endogenous regressors. They were read as the surely treated and the surely untreated of "
        "one treatment. For two treatments, use IV2SLS. If they are such marks, give the treatment "
        "as one column of 1, 0 and missing.",
    )


def _coded_arm(stage: Stage) -> str:
    """An arm that was filled in by rule has no unknown rows, and so the instrument moves them."""
    if not stage.sample.unknown:
        return ""
    low, high, _ = stage.span

    def counts(block: Part) -> Floats:
        z, everyone = stage.z(block), np.ones(len(block), dtype=bool)
        unknown = ~block.known if block.has_y is None else ~block.known & block.has_y
        arms, states = (
            [everyone, (z == low).all(axis=1), *(z == high).T],
            (block.ta, block.tb, unknown),
        )
        return np.array([[np.count_nonzero(arm & state) for state in states] for arm in arms])

    everyone, *arms = stage.rows.total(counts)
    for arm in arms:
        rest = everyone - arm
        expected = arm.sum() * rest[2] / max(rest.sum(), 1)
        if not arm[2] and expected >= 10 and arm.max() >= 0.95 * arm.sum():
            if "score" in stage.design.extras:
                return score_warning(": the band holds no row of one of its arms")
            return _about_the_arm(stage, int(arm.argmax()), arm.sum(), rest[2])
    return ""


def _about_the_arm(stage: Stage, side: int, size: int, unknown: int) -> str:
    ends = LinearSystem(
        stage.residualized, [Equation("y", mark, "z") for mark in ("ta", "tb")]
    ).values
    lower, upper = sorted(ends * [1, -1])
    between = f", from {lower:.4g} to {upper:.4g}," if stage.sample.complete else ""
    return WarningText(
        "coded-arm",
        AssumptionWarning,
        f"None of the {size:,} rows in one arm of {stage.design.instruments.terms[0]!r} is "
        f"unknown, against {unknown:,} of the others, as when a control arm is coded {1 - side} by "
        "rule. Being known then depends on the instrument, and MR-LATE is biased, unless only the "
        f"{SIDES[1 - side]} ever go missing. Use that arm's own answers, with their gaps, if there "
        f"are any. Otherwise report the intention-to-treat effect, or the range{between} "
        "that IV gives with the unknown taken as treated and as untreated. IV on the complete "
        "cases is valid if answers are missing at random.",
    )


def _impossible_mean(stage: Stage, means: Estimate) -> str:
    """A mean must lie within the outcome's range. For a 0/1 outcome, that can bind."""
    low, high = (float(end) + stage.sample.centre for end in stage.sample.ends(lambda b: b.y))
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
    return ""


def _outside_bounds(stage: Stage, fit: LateFit, cov_estimator: CovarianceEstimator) -> str:
    if stage.interacted or not _bounds.applies(stage):
        return ""
    lower, upper = fit.effect.interval(0.95)[0]

    def misses(ends: tuple[float, float]) -> bool:
        slack = 1e-9 * abs(fit.effect.values[0])
        return bool(upper < ends[0] - slack or lower > ends[1] + slack)

    if not misses(_bounds.quick_set(stage)):
        return ""
    joint = _bounds.coefficients(stage, cov_estimator, _bounds.BINS)
    if not misses(ends := _bounds.confidence_interval(joint, stage.design.nobs, 0.95, False)):
        return ""
    return WarningText(
        "outside-bounds",
        AssumptionWarning,
        f"The estimate lies outside its own bounds, whose 95% interval is [{ends[0]:.4g}, "
        f"{ends[1]:.4g}]. Some marks are wrong, or the instrument is not valid. Report bounds(), "
        "which allows for wrong marks.",
    )


def _dropped_outcomes(stage: Stage) -> str:
    """Dropping rows that lack both is the complete-case analysis that MR-LATE is meant to avoid."""
    design = stage.design
    both, elsewhere = design.unknown_dropped, stage.sample.unknown / design.nobs
    dropped = sum(
        n for why, n in design.sample.dropped.items() if why.startswith("missing outcome")
    )
    if both < max(10, 0.01 * design.nobs) or both <= dropped * (1 + elsewhere) / 2:
        return ""
    return WarningText(
        "dropped-outcomes",
        AssumptionWarning,
        f"Of the {counted(dropped, 'row')} dropped for a missing outcome, {both:,} lack the "
        "treatment too. Dropping them biases the estimate if being observed depends on the "
        'treatment. Refit with missing_outcome="keep", which counts them as unknown.',
    )


def _weak(system: Equations, fit: LateFit) -> Iterator[WarningText]:
    stage, stages = system.stage, fit.first_stages
    if isinstance(system, Interacted) and (f := system.conditional_f(fit.cov_estimator)) < WEAK_F:
        yield (
            WarningText(
                "weak-interaction",
                InferenceWarning,
                "The instrument is weak for some values of the terms in interact=: the conditional "
                f"F is {f:.1f}, below {WEAK_F:g}. Use fewer or coarser terms.",
            )
        )
    plain = with_errors(system, fit.cov_estimator.classical, 1)
    remedy = "Without interact=, " * stage.interacted + "anderson_rubin_set() stays valid."
    advice = f"The estimate may be biased and its interval too narrow. {remedy}"
    classical = [plain.combined(system[each]) for each in FIRST_STAGES]
    if weak := weak_instrument(stages, classical, advice):
        yield weak
    elif (
        np.isnan([f_statistic(each) for each in stages]).any() and np.isfinite(stages[0].cov).all()
    ):
        yield WarningText(
            "no-first-stage-f",
            InferenceWarning,
            "The first-stage F cannot be computed: there are too few clusters or draws.",
        )
