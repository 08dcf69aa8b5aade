"""Checks of the two first stages, which should mirror each other.

Whatever moves rows into Ta moves them out of Tb, at the rates at which the treated and the
untreated are known.
"""

import numpy as np
from scipy import special
from scipy.linalg import eigvalsh

from mrlate._errors import InputError
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._statistics import WEAK_F
from mrlate.inference._system import estimate_coefficients, estimate_system
from mrlate.iv._strength import effective_f, weak
from mrlate.late._equations import Equations
from mrlate.late._first_stage import LateFirstStage
from mrlate.late.diagnostics._advice import LEVEL, Rival, if_answers_are_wrong, other_estimators
from mrlate.late.diagnostics._response import implied_rates
from mrlate.late.diagnostics._score import score_warning
from mrlate.linear._iv import Equation, LinearSystem


def have_one_sign(first_stage: LateFirstStage) -> bool:
    """Whether the two fits go together, where they should be opposites."""
    return bool(first_stage.fitted_gram[0, 1] > 0)


def require_one_treatment(first_stage: LateFirstStage, cov_estimator: CovarianceEstimator) -> None:
    """Refuse first stages that, beyond chance, are not opposites: they give no effect."""
    names = first_stage.design.treatment.names
    if len(names) == 2 and _correlation(first_stage) > -0.95 and _least_f(first_stage) > WEAK_F:
        raise InputError(
            f"The instruments move {names[0]!r} and {names[1]!r} separately, but the two were read "
            "as the known treated and the known untreated of one treatment. For two treatments, "
            "use LinearIV. For one, combine the instruments into one, such as leave_out(judge)."
        )
    if not have_one_sign(first_stage):
        return
    if len(names) == 1 and first_stage.blank_arm:
        raise InputError(first_stage.blank_arm)
    system = LinearSystem(first_stage.residualized, first_stage.equations)
    parts = [system[equation] for equation in first_stage.equations]
    n_absorbed = first_stage.design.absorbed_parameters
    stages = estimate_system(system, cov_estimator.for_checks, n_absorbed, parts)
    if not all(effective_f(stage, first_stage.gram) >= WEAK_F for stage in stages):
        return
    cause = (
        f"the instrument changes whose {names[0]!r} is known. If a blank means untreated, fill it "
        "in. Otherwise use ImputedIV, and its bounds()."
    )
    if len(names) == 2:
        cause = (
            f"{names[1]!r} is not 1 for those known to be untreated. If it is a second report of "
            f"being treated, write agreement({', '.join(names)})."
        )
    raise InputError(f"Both first stages have the same sign, so MR-LATE is not the effect: {cause}")


def same_sign(first_stage: LateFirstStage, advice: str) -> WarningText | None:
    """The warning, for first stages whose one sign may be chance."""
    if not have_one_sign(first_stage):
        return None
    return weak(f"is weak: both first stages have the same sign. {advice}")


def _correlation(first_stage: LateFirstStage) -> float:
    (of_a, across), (_, of_b) = first_stage.fitted_gram
    return float(across / np.sqrt(of_a * of_b))


def _least_f(first_stage: LateFirstStage) -> float:
    """Cragg and Donald's F for the combination of Ta and Tb that the instruments move least."""
    names, spare = first_stage.endog, len(first_stage.instruments) - 1
    total = first_stage.residualized.cross(names, names)
    if not spare or np.linalg.det(total) <= 1e-12 * total.diagonal().prod():
        return 0.0
    df = first_stage.design.nobs - first_stage.n_exog
    return float(df * eigvalsh(first_stage.fitted_gram, total)[0] / spare)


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
    give another estimate.
    """
    first_stage = system.first_stage
    spare, least_f, names = (
        len(first_stage.instruments) - 1,
        _least_f(first_stage),
        first_stage.endog,
    )
    if not least_f or special.chdtrc(spare, spare * least_f) > LEVEL:
        return None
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
