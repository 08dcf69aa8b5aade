"""What predicts whose treatment is known: the controls, large groups, small groups, or time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special
from scipy.linalg import eigvalsh

from mrlate._typing import Floats, Mask
from mrlate.late._stage import Column, Part, Stage
from mrlate.linear._matrices import side_by_side, weighted
from mrlate.linear._residualize import Residualizer

LEVEL = 0.01
SMALL_GROUP = 30  # Rows on average, below which a group's response rate is too noisy to sort by.
_PERCENTILES = np.arange(1, 100) / 100


def combined_instrument(stage: Stage) -> Column:
    """One net instrument: the only one, on a scale from 0 to 1, or else z̃a − z̃b."""
    weights = stage.coefficients @ [1, -1]
    if len(weights) == 1:
        weights = 1 / (stage.span[1] - stage.span[0])
    return lambda block: stage.net_z(block).dot(weights)


def largest_first_stage(stage: Stage) -> float:
    """The most that `combined_instrument` can move the true treatment."""
    return 1.0 if len(stage.instruments) == 1 and stage.span[2][0] else np.inf


def mark_scores(stage: Stage) -> Column:
    """Two columns, Ta/Sa − Tb/Sb and its product with the instrument, with Ta and Tb centred.

    If being known depends on the treatment alone, nothing observed predicts either of them.
    """
    strengths, means = np.diag(stage.fitted_products), stage.residualized.means[:2]
    steps = stage.fitted_products @ [1, -1]  # Each mark's first stage on z̃a − z̃b.

    def of(block: Part) -> Floats:
        centred = block.marks - means
        lever = (centred * stage.fitted(block)) @ ([1, -1] / strengths)
        return side_by_side([centred @ ([1, -1] / steps), lever], len(block))

    return of


def strata(stage: Stage) -> list[Callable[[Part], Mask]]:
    """Fifths of what the controls' ranks and the large groups say of being known, if anything."""
    rows, scores = stage.rows, mark_scores(stage)
    large = [n for n, small in enumerate(_are_small(stage)) if not small]
    controls = [
        partial(_control, stage, n) for n in np.flatnonzero(stage.residualizer.kept).tolist()
    ]
    grids = [*map(np.unique, rows.quantiles(controls, _PERCENTILES))]
    if not (grids or large):
        return []

    def ranks(block: Part) -> Floats:
        columns = zip(grids, stage.controls(block).T[stage.residualizer.kept], strict=True)
        return side_by_side([grid.searchsorted(x) for grid, x in columns], len(block))

    def response(block: Part) -> Floats:
        return side_by_side([block.known, scores(block)[:, 1]], len(block))

    residualizer = Residualizer(rows, rows.kept(ranks), _equal_weights, large)
    residualized = residualizer.residualize(lambda block: {"response": response(block)})
    total = _spread(stage, response).diagonal()
    unexplained = residualized.gram.diagonal() / np.where(total > 0, total, np.inf) + (total <= 0)
    best = int(unexplained.argmin())
    if not _significance(stage, residualizer, large, unexplained[best]) < LEVEL:
        return []
    unit = 1e7 / np.sqrt(total[best] / rows.nobs)
    fitted = rows.kept(lambda b: np.rint(unit * (response(b) - residualized.values(b))[:, best]))
    edges = np.unique(rows.quantiles([fitted], np.arange(1, 6) / 5)[0])
    return [partial(_in_stratum, fitted, edges, number) for number in range(len(edges))]


def small_groups_that_predict(stage: Stage) -> list[str]:
    """The effects with small groups in which the other rows' outcomes predict being known."""
    scores, found = mark_scores(stage), []
    for number in np.flatnonzero(_are_small(stage)):

        def sums(block: Part, number: int = int(number)) -> tuple[Floats, ...]:
            own, y = scores(block), block.y[:, None]
            return tuple(
                map(block.fixed_effects[number].groups.sums, (own, y, own * y, np.ones_like(y)))
            )

        own, outcome, both, size = stage.rows.total(sums)
        terms = (own * outcome - both) / np.maximum(size - 1, 1)
        squares = terms.sum(axis=0) ** 2 / np.maximum((terms**2).sum(axis=0), 1e-300)
        if special.chdtrc(1, squares.max()) < LEVEL:
            found.append(stage.design.fixed_effects[number].groups.name)
    return found


def is_difference_in_differences(stage: Stage) -> bool:
    """Whether a 0/1 instrument's fitted probability leaves [0, 1], as one of group × time does."""
    low, high, binary = stage.span
    if not binary.any() or stage.residualizer.rank + len(stage.design.fixed_effects) < 2:
        return False

    def outside(block: Part) -> Floats:
        distance = np.abs(stage.z(block) - stage.net_z(block) - (low + high) / 2) - (high - low) / 2
        return weighted(np.maximum(distance, 0), block.weights).sum(axis=0)

    ratio = stage.rows.total(outside) * (high - low) / stage.residualized.gram.diagonal()[3:]
    return bool((ratio[binary] > 0.25).any())


def varies_with_design(stage: Stage) -> bool:
    """Whether being known varies with the effects or controls, beyond what the treatment explains.

    If it depends on the treatment alone, then Ta/pa + Tb/pb has a mean of 1 everywhere. So this
    tests the combination of Ta and Tb that is the least predictable, one effect at a time.
    """
    choices = [[number] for number in range(len(stage.design.fixed_effects))] or [[]]

    def predictors(block: Part) -> Floats:
        return side_by_side([stage.controls(block), stage.z(block)], len(block))

    total = _spread(stage, lambda block: block.marks)
    if np.linalg.det(total) <= 1e-12 * total.diagonal().prod():
        return False
    for fixed_effects in choices:
        residualizer = Residualizer(stage.rows, predictors, _equal_weights, fixed_effects)
        residualized = residualizer.residualize(lambda block: {"marks": block.marks})
        unexplained = eigvalsh(residualized.gram, total)[-1]
        if _significance(stage, residualizer, fixed_effects, unexplained, 1) < LEVEL / len(choices):
            return True
    return False


def _control(stage: Stage, number: int, block: Part) -> Floats:
    return stage.controls(block)[:, number]


def _are_small(stage: Stage) -> list[bool]:
    return [stage.design.nobs < SMALL_GROUP * e.groups.count for e in stage.design.fixed_effects]


def _equal_weights(block: Part) -> None:
    """Unequal weights would spoil the F tests here, which only need to see a pattern."""


def _spread(stage: Stage, columns: Column) -> Floats:
    """The centred cross-product, without weights."""
    products, sums = stage.rows.total(lambda b: ((own := columns(b)).T @ own, own.sum(axis=0)))
    return products - np.outer(sums, sums) / stage.rows.nobs


def _significance(
    stage: Stage,
    residualizer: Residualizer[Part],
    fixed_effects: list[int],
    unexplained: float,
    chosen: int = 0,
) -> float:
    """The p-value of a regression's F, of whose degrees of freedom some went into its outcome."""
    used = residualizer.rank + sum(
        stage.design.fixed_effects[number].width - 1 for number in fixed_effects
    )
    left = stage.design.nobs - 1 - used
    if min(used - chosen, left) <= 0:
        return 1.0
    return float(special.betainc(left / 2, (used - chosen) / 2, np.clip(unexplained, 0, 1)))


def _in_stratum(fitted: Column, edges: Floats, number: int, block: Part) -> Mask:
    return edges.searchsorted(fitted(block)) == number
