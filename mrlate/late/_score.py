"""A score that contains the instrument, as a predicted one does if the instrument is a predictor.

A band then depends on the instrument given the treatment, and widening it can add bias. If the
score only measured the treatment, the instrument would say nothing more about a score that is far
from the cutoff. So compare their relation in the outer half of each side with that in all rows.
"""

import ast
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.data._design import Design
from mrlate.data._source import Source
from mrlate.data._types import as_numbers
from mrlate.formula._syntax import Code, callee
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.late._stage import Part, Stage
from mrlate.linear._matrices import dots, side_by_side, weighted

_POOLED = np.array([[1.0, 0], [1, 0], [0, 1]])


def score_warning(evidence: str) -> WarningText:
    """The warning, with the evidence for it."""
    return WarningText(
        "score-contains-instrument",
        AssumptionWarning,
        f"The score seems to contain the instrument{evidence}. A wider band can then add bias. If "
        "the score decides treatment, use a band of 0; or add the score at a fixed value of the "
        "instrument as a control, with adjust=True. If it only makes treatment likelier, no band "
        "is safe: report the instrument's effect on the outcome.",
    )


def with_score(design: Design, source: Source) -> Design:
    """The design with its score, if it has one. A scan's was read with its other columns."""
    if not (design.in_memory and (name := score_of(source))):
        return design
    scores = as_numbers(source.frame.column(name)[design.sample.used], name)
    return replace(design, extras={"score": scores})


def score_of(source: Source) -> str:
    """The column in a treatment that is written as ``threshold(column, ...)``, or nothing."""
    match Code(source.formula.treatment[0][0]).core:
        case ast.Call(args=[ast.Name(name), *_]) as call if callee(call) == "threshold":
            return name if name in source.frame else ""
    return ""


def contains_instrument(stage: Stage, cov_estimator: CovarianceEstimator, adjust: bool) -> str:
    """The warning, if a band is in use and nothing has been done about it."""
    rows, contrast = stage.rows, stage.coefficients @ [1, -1]
    if "score" not in stage.design.extras:
        return ""
    if rows.total(lambda block: np.isnan(_score(block)).sum()) >= stage.sample.unknown:
        return ""
    sides = [lambda b: _score(b)[b.ta], lambda b: -_score(b)[b.tb]]
    (above,), (below,) = rows.quantiles(sides, np.array([0.5]))

    def groups(block: Part) -> Floats:
        """The outer half of each side, and all rows that have a score."""
        score = _score(block)
        members = block.ta & (score > above), block.tb & (-score > below), ~np.isnan(score)
        return side_by_side(members, len(block))

    def pair(block: Part) -> Floats:
        return side_by_side(
            [np.nan_to_num(_score(block)), stage.net_z(block) @ contrast], len(block)
        )

    def sums(block: Part) -> tuple[Floats, Floats, Floats]:
        heavy = weighted(own := groups(block), block.weights)
        return own.sum(axis=0), heavy.sum(axis=0), heavy.T @ pair(block)

    sizes, weights, totals = rows.total(sums)
    if sizes.min() < 30 or (adjust and _is_controlled(stage, totals[2, 0] / weights[2])):
        return ""

    def centred(block: Part) -> tuple[Floats, Floats]:
        """The score and the instrument less their means: in the outer halves, and in all."""
        own, means = groups(block), totals / weights[:, None]
        x, y = ((own * (pair(block)[:, [n]] - means[:, n])) @ _POOLED for n in range(2))
        return x, y

    both = _slopes(stage, cov_estimator, centred)
    # Half, which noise reaches only in a score that is nearly useless; and clearly over a quarter.
    beyond, (outer, overall) = both.combined(np.array([[1, -0.25]])), both.values
    if outer > overall / 2 > 0 and beyond.pvalues[0] < 0.02:
        return score_warning(", which shifts it even far from the cutoff")
    return ""


def _score(block: Part) -> Floats:
    assert block.score is not None
    return block.score


def _is_controlled(stage: Stage, mean: float) -> bool:
    """Whether the controls and instruments are nearly all of the score, as the remedy has it."""
    residualized = stage.residualized.joined(
        lambda block: {"score": np.nan_to_num(_score(block), nan=mean)}
    )
    explained = residualized.gram[-1, residualized.at["z"]] @ residualized.ols("score", "z")[:, 0]
    return bool(residualized.gram[-1, -1] - explained < 0.01 * residualized.gram[-1, -1])


def _slopes(
    stage: Stage,
    cov_estimator: CovarianceEstimator,
    centred: Callable[[Part], tuple[Floats, Floats]],
) -> Estimate:
    """The slope of each column of y in its column of x."""

    def sums(block: Part) -> tuple[Floats, Floats]:
        x, y = centred(block)
        return dots(heavy := weighted(x, block.weights), x), dots(heavy, y)

    spreads, products = stage.rows.total(sums)
    spreads = np.where(spreads > 0, spreads, np.inf)

    def influence(block: Part) -> Floats:
        x, y = centred(block)
        return weighted(x * (y - x * products / spreads), block.weights) / spreads

    return cov_estimator.from_pass(products / spreads, stage.rows, influence, stage.n_params)
