"""Checks of the two first stages, which should mirror each other.

Whatever moves rows into Ta moves them out of Tb, at the rates at which the treated and the
untreated are known.
"""

import numpy as np
from scipy import special
from scipy.linalg import eigvalsh

from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._statistics import WEAK_F
from mrlate.inference._system import estimate_coefficients
from mrlate.late._equations import Equations
from mrlate.late._first_stage import LateFirstStage
from mrlate.late.diagnostics._advice import LEVEL, Rival, if_answers_are_wrong, other_estimators
from mrlate.late.diagnostics._response import implied_rates
from mrlate.late.diagnostics._score import score_warning
from mrlate.linear._iv import Equation, LinearSystem

_TWO_TREATMENTS = (
    "{!r} and {!r} look like two endogenous regressors, but were read as the known treated and "
    "the known untreated of one treatment. For two treatments, use LinearIV."
)


def same_sign(first_stage: LateFirstStage) -> WarningText | None:
    """The two fits should be opposites."""
    (of_a, across), (_, of_b) = first_stage.fitted_gram
    correlation, names = across / np.sqrt(of_a * of_b), first_stage.design.treatment.names
    two_regressors = len(names) == 2 and len(first_stage.instruments) > 1
    if correlation <= (-0.5 if two_regressors else 0):
        return None
    signs = "The first stages are not opposites"
    if correlation > 0:
        signs = "Both first stages have the same sign"
    if len(names) == 1 and first_stage.blank_arm:
        cause = f"an arm is blank. {first_stage.blank_arm} Otherwise report reduced_form."
    elif len(names) == 1:
        cause = (
            "the instrument changes whose treatment is known, or is too weak to use. If a blank "
            f"means untreated, fill it in. {other_estimators(first_stage)}"
        )
    else:
        misread = f"{names[1]!r} is not 1 for those known to be untreated."
        cause = _TWO_TREATMENTS.format(*names) if two_regressors else misread
        cause += f" If it is a second report of being treated, write agreement({', '.join(names)})."
    text = f"{signs}, so the estimate is not the effect: {cause}"
    return WarningText("same-sign", AssumptionWarning, text)


def coded_arm(first_stage: LateFirstStage) -> WarningText | None:
    """An arm that was filled in by rule has no unknown rows, and so the instrument moves them."""
    everyone, *arms = first_stage.counts_by_arm
    for arm in arms:
        (*_, unknown_in_arm), (*_, unknown_elsewhere) = arm, everyone - arm
        expected = arm.sum() * unknown_elsewhere / max((everyone - arm).sum(), 1)
        if unknown_in_arm or expected < 10 or arm.max() < 0.95 * arm.sum():
            continue
        if "score" in first_stage.design.extras:
            return score_warning(": the band holds no row of one of its arms")
        text = (
            f"None of the {arm.sum():,} rows in one arm of "
            f"{first_stage.design.instruments.terms[0]!r} is unknown, against "
            f"{unknown_elsewhere:,} of the others, as when a control arm is coded "
            f"{1 - arm.argmax()} by rule. Being known then depends on the instrument, which biases "
            f"MR-LATE. {other_estimators(first_stage)}"
        )
        return WarningText("coded-arm", AssumptionWarning, text)
    return None


def response_by_arm(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator
) -> WarningText | None:
    """If only the treatment decided who is known, neither of the implied rates could exceed 1.

    The model lets compliers answer at other rates than the rest, so there is a margin of 5%.
    """
    rates, means = implied_rates(first_stage), first_stage.indicator_means
    side = int(rates.argmax())
    if rates[side] <= 1.05:
        return None
    # The rate is the side's own mean, less the other's times the ratio of their first stages.
    equation = Equation(first_stage.endog[side], first_stage.endog[1 - side], "z")
    system = LinearSystem(first_stage.residualized, [equation])
    ratio = estimate_coefficients(system, cov_estimator, first_stage.design.absorbed_parameters)
    if not means[side] - means[1 - side] * ratio.interval(1 - LEVEL)[0, 1] > 1.05:
        return None
    text = (
        "The instrument changes the share of rows whose treatment is known, by more than its "
        "effect on the treatment can explain. MR-LATE assumes that it does not, and is biased. "
        f"{other_estimators(first_stage)} {if_answers_are_wrong(first_stage)}"
    )
    return WarningText("response-by-arm", AssumptionWarning, text)


def not_proportional(system: Equations, cov_estimator: CovarianceEstimator) -> WarningText | None:
    """With several instruments, some combination of Ta and Tb should be moved by none of them.

    Compliers who answer at different rates fail that too, so one combined instrument must also
    give another estimate, unless the two columns may be two treatments.
    """
    first_stage = system.first_stage
    design, fitted, names = first_stage.design, first_stage.fitted_gram, first_stage.endog
    spare, total = len(first_stage.instruments) - 1, system.residualized.cross(names, names)
    if not spare or np.linalg.det(total) <= 1e-12 * total.diagonal().prod():
        return None
    least = (design.nobs - first_stage.n_exog) * eigvalsh(fitted, total)[0]
    if special.chdtrc(spare, least) > LEVEL:
        return None
    is_apart = fitted[0, 1] ** 2 < 0.9 * fitted.diagonal().prod()
    if len(design.treatment) == 2 and is_apart and least > WEAK_F * spare:
        text = f"The instruments move the two columns separately: {_TWO_TREATMENTS}"
        return WarningText(
            "two-treatments", AssumptionWarning, text.format(*design.treatment.names)
        )
    columns = system.residualized.joined(lambda block: {"one": first_stage.fitted(block) @ [1, -1]})
    rivals = []
    for instruments in ("z", "one"):
        treated, untreated = (Equation(f"y_{name}", name, instruments) for name in names)
        pair = LinearSystem(columns, [treated, untreated])
        rivals.append(Rival(pair, pair[treated][:1] - pair[untreated][:1]))
    if not rivals[0].differs(rivals[1], cov_estimator, level=0.05):
        return None
    text = (
        "The instruments move the known treated and the known untreated out of proportion, as when "
        "some judges or arms keep fuller records. That biases MR-LATE: combined into one, they "
        f"give {rivals[1].value:.4g}, not {rivals[0].value:.4g}. Use one instrument, such as "
        "leave_out(judge) or the dose, or else ImputedIV with its sensitivity()."
    )
    return WarningText("not-proportional", AssumptionWarning, text)
