"""A score that contains the instrument, as a predicted one does if the instrument is a predictor.

A band then depends on the instrument given the treatment, and widening it can add bias. If the
score only measured the treatment, the instrument would say nothing more about a score that is far
from the cutoff. So compare their relation in the outer half of each side with that in all rows.
"""

import ast
from dataclasses import replace

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.data._source import Source
from mrlate.data._types import as_numbers
from mrlate.formula._syntax import Code, callee
from mrlate.inference._inference import Inference
from mrlate.late._stage import Stage

_REMEDY = (
    "A wider band can then add bias. If the score decides treatment, use a band of 0; or add the "
    "score at a fixed value of the instrument as a control, with adjust=True. If it only makes "
    "treatment likelier, no band is safe: report the instrument's effect on the outcome."
)
_WARNING = (
    "The score seems to contain the instrument, which shifts it even far from the cutoff. "
    + _REMEDY
)
IN_ONE_ARM = (
    "The score seems to contain the instrument: the band holds no row of one of its arms. "
    + _REMEDY
)


def with_score(design: Design, source: Source) -> Design:
    """The design with its score, if the treatment is written as ``threshold(column, ...)``."""
    match Code(source.formula.treatment[0][0]).core:
        case ast.Call(args=[ast.Name(name), *_]) as call if (
            callee(call) == "threshold" and name in source.frame
        ):
            scores = as_numbers(source.frame.column(name)[design.sample.used], name)
            return replace(design, extras={"score": scores})
    return design


def contains_instrument(stage: Stage, inference: Inference, adjust: bool) -> str:
    """The warning, if a band is in use and nothing has been done about it."""
    design, rows = stage.design, stage.rows
    score = design.extras.get("score")
    if score is None or np.isnan(score).sum() >= stage.sample.unknown:
        return ""
    contrast = stage.coefficients @ [1, -1]
    instrument = rows.stacked(lambda block: stage.net_z(block) @ contrast)
    treated, untreated = (design.treatment.values[:, 0] == mark for mark in (1, 0))
    outer = [
        treated & (score > np.median(score[treated])),
        untreated & (score < np.median(score[untreated])),
    ]
    if min(side.sum() for side in outer) < 30 or (adjust and _is_controlled(stage, score)):
        return ""
    slopes = [
        _slope(instrument, score, each, design.shares) for each in (outer, [~np.isnan(score)])
    ]
    values, influence = map(np.array, zip(*slopes, strict=True))
    both = inference.from_influence(values, influence.T, stage.n_params)
    # Half, which noise reaches only in a score that is nearly useless; and clearly over a quarter.
    beyond = both.combined(np.array([[1, -0.25]]))
    return _WARNING if values[0] > values[1] / 2 > 0 and beyond.pvalues[0] < 0.02 else ""


def _is_controlled(stage: Stage, score: Floats) -> bool:
    """Whether the controls and instruments are nearly all of the score, as the remedy has it."""
    filled = np.where(np.isnan(score), np.nanmean(score), score)
    net = stage.net.joined(lambda block: {"score": filled[block.rows]})
    explained = net.gram[-1, net.at["z"]] @ net.ols("score", "z")[:, 0]
    return bool(net.gram[-1, -1] - explained < 0.01 * net.gram[-1, -1])


def _slope(
    outcome: Floats, score: Floats, groups: list[Mask], shares: Floats
) -> tuple[float, Floats]:
    """The slope in the score within some groups of rows, and each row's influence on it."""
    x, y = np.zeros((2, len(score)))
    for rows in groups:
        x[rows] = score[rows] - np.average(score[rows], weights=shares[rows])
        y[rows] = outcome[rows] - np.average(outcome[rows], weights=shares[rows])
    if not (spread := shares @ x**2):
        return 0.0, x
    slope = shares @ (x * y) / spread
    return float(slope), shares * x * (y - slope * x) / spread
