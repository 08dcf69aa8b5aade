"""What predicts whose treatment is known: the controls, large groups, small groups, or time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special
from scipy.linalg import eigvalsh

from mrlate._typing import Floats, Mask
from mrlate.iv._binary import BinaryBlock
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._matrices import RankFinder, cross, side_by_side, weighted
from mrlate.linear._residualize import Residualizer, Values

LEVEL = 0.01
SMALL_GROUP = 30  # Rows on average, below which a group's response rate is too noisy to sort by.
_PERCENTILES = np.arange(1, 100) / 100


def combined_instrument(first_stage: LateFirstStage) -> Values:
    """One residualized instrument (n,): the only one, on a scale from 0 to 1, or else z̃a − z̃b."""
    weights = first_stage.contrast
    if len(weights) == 1:
        weights = 1 / (first_stage.z_range.high - first_stage.z_range.low)
    return lambda block: first_stage.z_tilde(block).dot(weights)


def largest_first_stage(first_stage: LateFirstStage) -> float:
    """The most that `combined_instrument` can move the true treatment."""
    is_binary = len(first_stage.instruments) == 1 and first_stage.z_range.is_binary[0]
    return 1.0 if is_binary else np.inf


def effect_score(first_stage: LateFirstStage) -> Values:
    """z̃a·Ta/Sa − z̃b·Tb/Sb with Ta and Tb centred, (n,): what the effect multiplies Y by.

    If being known depends on the treatment alone, nothing observed predicts it.
    """
    (mean_a, mean_b), (s_a, s_b) = _indicator_means(first_stage), np.diag(first_stage.fitted_gram)

    def of_block(block: BinaryBlock) -> Floats:
        z_a, z_b = first_stage.fitted(block).T
        return (block.ta - mean_a) * z_a / s_a - (block.tb - mean_b) * z_b / s_b

    return of_block


def strata(first_stage: LateFirstStage) -> list[Callable[[BinaryBlock], Mask]]:
    """Fifths of what the controls' ranks and the large groups say of being known, if anything."""
    rows, score = first_stage.rows, effect_score(first_stage)
    large = [number for number, small in enumerate(_are_small(first_stage)) if not small]
    kept = np.flatnonzero(first_stage.residualizer.kept).tolist()
    controls = [partial(_control, first_stage, number) for number in kept]
    grids = [np.unique(each) for each in rows.quantiles(controls, _PERCENTILES)]
    if not (grids or large):
        return []

    finders = [RankFinder(grid) for grid in grids]

    @rows.cached
    def compact_ranks(block: BinaryBlock) -> list[np.ndarray]:
        return [find(control(block)) for find, control in zip(finders, controls, strict=True)]

    def ranks(block: BinaryBlock) -> Floats:
        return side_by_side(compact_ranks(block), len(block))

    @rows.cached
    def response(block: BinaryBlock) -> Floats:
        return side_by_side([block.known, score(block)], len(block))

    def outcomes(block: BinaryBlock) -> dict[str, Floats]:
        return {"response": response(block)}

    if rows.weighted or len(large) < len(rows.fixed_effects):
        residualizer = Residualizer(rows, ranks, _equal_weights, large, first=outcomes)
    else:
        residualizer = first_stage.residualizer.with_controls(ranks, first=outcomes)
    residualized = residualizer.residualize(outcomes)
    total = _centred_gram(first_stage, response).diagonal()
    unexplained = residualized.gram.diagonal() / np.where(total > 0, total, np.inf) + (total <= 0)
    best = int(unexplained.argmin())
    if not _significance(first_stage, residualizer, large, unexplained[best]) < LEVEL:
        return []
    unit = 1e7 / np.sqrt(total[best] / rows.nobs)

    @rows.cached
    def fitted(block: BinaryBlock) -> Floats:
        """Rounded, so that ties stay ties."""
        return np.rint(unit * (response(block) - residualized.values(block))[:, best])

    edges = np.unique(rows.quantiles([fitted], np.arange(1, 6) / 5)[0])
    return [partial(_in_stratum, fitted, edges, number) for number in range(len(edges))]


def small_groups_that_predict(first_stage: LateFirstStage) -> list[str]:
    """The effects with small groups in which the other rows' outcomes predict being known."""
    score, means = effect_score(first_stage), _indicator_means(first_stage)
    steps = first_stage.fitted_gram @ [1, -1]  # The first stages of Ta and Tb on z̃a − z̃b.

    def sums(number: int, block: BinaryBlock) -> tuple[Floats, ...]:
        level = (block.indicators - means) @ ([1, -1] / steps)
        scores, y = side_by_side([level, score(block)], len(block)), block.y[:, None]
        groups = block.fixed_effects[number].groups
        return tuple(map(groups.sums, (scores, y, scores * y, np.ones_like(y))))

    found = []
    for number in np.flatnonzero(_are_small(first_stage)).tolist():
        scores, outcomes, products, sizes = first_stage.rows.total(partial(sums, number))
        terms = (scores * outcomes - products) / np.maximum(sizes - 1, 1)
        squares = terms.sum(axis=0) ** 2 / np.maximum((terms**2).sum(axis=0), 1e-300)
        if special.chdtrc(1, squares.max()) < LEVEL:
            found.append(first_stage.design.fixed_effects[number].groups.name)
    return found


def is_difference_in_differences(first_stage: LateFirstStage) -> bool:
    """Whether a 0/1 instrument's fitted probability leaves [0, 1], as one of group × time does."""
    low, high, is_binary = first_stage.z_range
    n_terms = first_stage.residualizer.rank + len(first_stage.design.fixed_effects)
    if not is_binary.any() or n_terms < 2:
        return False

    def outside(block: BinaryBlock) -> Floats:
        fitted = first_stage.z(block) - first_stage.z_tilde(block)
        distance = np.abs(fitted - (low + high) / 2) - (high - low) / 2
        return weighted(np.maximum(distance, 0), block.weights).sum(axis=0)

    squares = first_stage.residualized.cross("z", "z").diagonal()
    ratio = first_stage.rows.total(outside) * (high - low) / squares
    return bool((ratio[is_binary] > 0.25).any())


def varies_with_design(first_stage: LateFirstStage) -> bool:
    """Whether being known varies with the effects or controls, beyond what the treatment explains.

    If it depends on the treatment alone, then Ta/pa + Tb/pb has a mean of 1 everywhere. So this
    tests the combination of Ta and Tb that is the least predictable, one effect at a time.
    """
    choices = [[number] for number in range(len(first_stage.design.fixed_effects))] or [[]]

    def predictors(block: BinaryBlock) -> Floats:
        return side_by_side([first_stage.controls(block), first_stage.z(block)], len(block))

    total = _centred_gram(first_stage, lambda block: block.indicators)
    if np.linalg.det(total) <= 1e-12 * total.diagonal().prod():
        return False
    for fixed_effects in choices:
        residualizer = Residualizer(first_stage.rows, predictors, _equal_weights, fixed_effects)
        residualized = residualizer.residualize(lambda block: {"indicators": block.indicators})
        unexplained = eigvalsh(residualized.gram, total)[-1]
        pvalue = _significance(first_stage, residualizer, fixed_effects, unexplained, 1)
        if pvalue < LEVEL / len(choices):
            return True
    return False


def _indicator_means(first_stage: LateFirstStage) -> Floats:
    return first_stage.residualized.means[first_stage.residualized.positions(("ta", "tb"))]


def _control(first_stage: LateFirstStage, number: int, block: BinaryBlock) -> Floats:
    return first_stage.controls(block)[:, number]


def _are_small(first_stage: LateFirstStage) -> list[bool]:
    design = first_stage.design
    return [design.nobs < SMALL_GROUP * effect.groups.count for effect in design.fixed_effects]


def _equal_weights(block: BinaryBlock) -> None:
    """Unequal weights would spoil the F tests here, which only need to see a pattern."""


def _centred_gram(first_stage: LateFirstStage, columns: Values) -> Floats:
    """The centred cross-product, without weights."""

    def sums(block: BinaryBlock) -> tuple[Floats, Floats]:
        values = columns(block)
        return cross(values, values), values.sum(axis=0)

    products, totals = first_stage.rows.total(sums)
    return products - np.outer(totals, totals) / first_stage.rows.nobs


def _significance(
    first_stage: LateFirstStage,
    residualizer: Residualizer[BinaryBlock],
    fixed_effects: list[int],
    unexplained: float,
    chosen: int = 0,
) -> float:
    """The p-value of a regression's F, of whose degrees of freedom some went into its outcome."""
    design = first_stage.design
    used = residualizer.rank + sum(design.fixed_effects[n].width - 1 for n in fixed_effects)
    left = design.nobs - 1 - used
    if min(used - chosen, left) <= 0:
        return 1.0
    return float(special.betainc(left / 2, (used - chosen) / 2, np.clip(unexplained, 0, 1)))


def _in_stratum(fitted: Values, edges: Floats, number: int, block: BinaryBlock) -> Mask:
    return edges.searchsorted(fitted(block)) == number
