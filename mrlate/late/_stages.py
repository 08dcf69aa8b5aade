"""Checks of the two first stages, which should mirror each other.

Whatever moves rows into Ta moves them out of Tb, at the rates at which the treated and the
untreated are known.
"""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.linalg import eigvalsh

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import WEAK_F
from mrlate.inference._system import estimate_coefficients, estimate_system
from mrlate.iv._bounds import probability_leaves_its_range
from mrlate.iv._first_stage import IVBlock
from mrlate.iv._strength import effective_f, weak
from mrlate.late._equations import Equations, LateFirstStage
from mrlate.late._response import (
    LEVEL,
    Rival,
    if_answers_are_wrong,
    implied_rates,
    k_is_predicted,
    other_estimators,
)
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import dots, side_by_side, weighted
from mrlate.report._tables import number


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
        "in. Otherwise use ImputedIV, and its worst-case bounds()."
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
        f"give {number(rivals[1].value)}, not {number(rivals[0].value)}. "
        "Use one instrument, such as "
        "leave_out(judge) or the dose, or else ImputedIV with its sensitivity()."
    )
    return WarningText("not-proportional", AssumptionWarning, text)


# A score that contains the instrument, as a predicted one does if the instrument is a predictor.
#
# A band then depends on the instrument given the treatment, and widening it can add bias. If the
# score only measured the treatment, the instrument would say nothing more about a score that is far
# from the cutoff. So compare their relation in the outer half of each side with that in all rows.

_POOLED = np.array([[1.0, 0], [1, 0], [0, 1]])


def score_warning(evidence: str) -> WarningText:
    """The warning, with the evidence for it."""
    return WarningText(
        "score-contains-instrument",
        AssumptionWarning,
        f"The score seems to contain the instrument{evidence}. A wider band can then add bias. If "
        "the score decides treatment, use a band of 0; or add the score at a fixed value of the "
        "instrument as a control. If it only makes treatment likelier, no band "
        "is safe: report the instrument's effect on the outcome.",
    )


def contains_instrument(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator, adjust: bool
) -> WarningText | None:
    """The warning, if a band is in use and nothing has been done about it."""
    rows, contrast = first_stage.rows, first_stage.contrast
    if "score" not in first_stage.design.extras:
        return None
    if rows.total(lambda block: np.isnan(_score(block)).sum()) >= first_stage.data.n_unknown:
        return None
    if k_is_predicted(first_stage) and probability_leaves_its_range(first_stage):
        return score_warning(", a difference in differences whose groups shift the score too")
    sides = [lambda block: _score(block)[block.ta], lambda block: -_score(block)[block.tb]]
    (above,), (below,) = rows.quantiles(sides, np.array([0.5]))

    def groups(block: IVBlock) -> Floats:
        """The outer half of each side, and all rows that have a score: (n, 3)."""
        score = _score(block)
        members = block.ta & (score > above), block.tb & (-score > below), ~np.isnan(score)
        return side_by_side(members, len(block))

    def pair(block: IVBlock) -> Floats:
        """The score and the instrument, (n, 2)."""
        instrument = first_stage.z_tilde(block) @ contrast
        return side_by_side([np.nan_to_num(_score(block)), instrument], len(block))

    def sums(block: IVBlock) -> tuple[Floats, Floats, Floats]:
        members = groups(block)
        weights = weighted(members, block.weights)
        return members.sum(axis=0), weights.sum(axis=0), weights.T @ pair(block)

    sizes, weights, totals = rows.total(sums)
    if sizes.min() < 30:
        return None
    score_means, instrument_means = (totals / weights[:, None]).T
    if adjust and _is_controlled(first_stage, mean=score_means[-1]):
        return None

    def centred(block: IVBlock) -> tuple[Floats, Floats]:
        """The score and the instrument less their means: in the outer halves, and in all."""
        members, (score, instrument) = groups(block), np.hsplit(pair(block), 2)
        x = (members * (score - score_means)) @ _POOLED
        return x, (members * (instrument - instrument_means)) @ _POOLED

    both = _slopes(first_stage, cov_estimator, centred)
    # Half, which noise reaches only in a score that is nearly useless; and clearly over a quarter.
    beyond, (outer, overall) = both.combined(np.array([[1, -0.25]])), both.values
    if outer > overall / 2 > 0 and beyond.pvalues[0] < 0.02:
        return score_warning(", which shifts it even far from the cutoff")
    return None


def _score(block: IVBlock) -> Floats:
    return block.extras["score"]


def _is_controlled(first_stage: LateFirstStage, mean: float) -> bool:
    """Whether the controls and instruments are nearly all of the score, as the remedy has it."""
    columns = first_stage.residualized.joined(
        lambda block: {"score": np.nan_to_num(_score(block), nan=mean)}
    )
    explained = columns.cross("score", "z") @ columns.ols("score", "z")
    return bool(explained.item() > 0.99 * columns.cross("score", "score").item())


def _slopes(
    first_stage: LateFirstStage,
    cov_estimator: CovarianceEstimator,
    centred: Callable[[IVBlock], tuple[Floats, Floats]],
) -> Estimate:
    """The slope of each column of y in its column of x."""

    def sums(block: IVBlock) -> tuple[Floats, Floats]:
        x, y = centred(block)
        weighted_x = weighted(x, block.weights)
        return dots(weighted_x, x), dots(weighted_x, y)

    squares, products = first_stage.rows.total(sums)
    squares = np.where(squares > 0, squares, np.inf)
    slopes = products / squares

    def influence(block: IVBlock) -> Floats:
        x, y = centred(block)
        return weighted(x * (y - x * slopes), block.weights) / squares

    by_block = BlockInfluence(first_stage.rows, influence)
    return cov_estimator.estimate(slopes, n_params=first_stage.n_exog + 1, influence=by_block)
