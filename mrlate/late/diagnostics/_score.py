"""A score that contains the instrument, as a predicted one does if the instrument is a predictor.

A band then depends on the instrument given the treatment, and widening it can add bias. If the
score only measured the treatment, the instrument would say nothing more about a score that is far
from the cutoff. So compare their relation in the outer half of each side with that in all rows.
"""

from collections.abc import Callable

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.iv._data import IVBlock
from mrlate.late._first_stage import LateFirstStage
from mrlate.late.diagnostics._response import k_is_predicted
from mrlate.late.postestimation._bounds import probability_leaves_its_range
from mrlate.linear._matrices import dots, side_by_side, weighted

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
