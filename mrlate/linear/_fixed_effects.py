"""Fixed effects: their dummies, their singletons and their degrees of freedom."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._groups import Groups, Links
from mrlate.linear._matrices import side_by_side, take_rows

# Up to this many dummies, their cross-product is small enough to be factorised as it is.
DENSE_LIMIT = 1500
_NOISE = 1e-26  # The share of a sum of squares below which only rounding error is left.
_SOLVABLE = 1e-4  # The share of a slope's length that other effects must leave the solver.


@dataclass(frozen=True)
class FixedEffect:
    """A level for each group, and a coefficient on each column of ``slopes`` for each group."""

    groups: Groups
    slopes: Floats

    @property
    def size(self) -> int:
        """How many coefficients each group has."""
        return 1 + self.slopes.shape[1]

    @property
    def width(self) -> int:
        """How many dummies it would take."""
        return self.groups.count * self.size

    def cut(self, rows: slice) -> "FixedEffect":
        """A block of the rows, with the groups numbered as they are here."""
        return FixedEffect(self.groups.cut(rows), self.slopes[rows])

    def by_cluster(self, clusters: Groups, columns: Floats) -> list[sparse.csr_array]:
        """For each column, a table of its products with the dummies, by cluster."""
        slopes = (columns * slope[:, None] for slope in self.slopes.T)
        tables = [self.groups.tables(clusters, each) for each in (columns, *slopes)]
        return [sparse.csr_array(sparse.vstack(parts)) for parts in zip(*tables, strict=True)]

    def products(self, weights: Floats) -> Floats:
        """Each group's weighted cross-product of its level and slopes."""
        products, columns = np.empty((self.groups.count, self.size, self.size)), [1, *self.slopes.T]
        for i, j in combinations_with_replacement(range(self.size), 2):
            terms = weights * columns[i] * columns[j] if j else weights
            products[:, i, j] = products[:, j, i] = self.groups.sums(terms)
        return products

    def take(self, rows: Mask) -> "FixedEffect":
        """The same effect on fewer rows."""
        return FixedEffect(self.groups.take(rows), take_rows(self.slopes, rows))

    def basis(self) -> Floats:
        """The level and the slopes, made orthonormal within each group.

        Raw powers of a year are nearly collinear, and this keeps every solver accurate on them.
        A slope that a group cannot identify is zero there.
        """
        groups, codes = self.groups, self.groups.codes
        level = (1 / np.sqrt(np.bincount(codes)))[codes]
        basis = side_by_side([level, _orthogonal(self.slopes)], len(codes))
        for position in range(1, basis.shape[1]):
            column = basis[:, position]
            before = groups.sums(column**2 + self.slopes[:, position - 1] ** 2)
            for earlier in 2 * list(basis.T[:position]):  # Twice, to remove the rounding error.
                column -= earlier * groups.sums(earlier * column)[codes]
            after = groups.sums(column**2)
            column /= np.where(after > _NOISE * before, np.sqrt(after), np.inf)[codes]
        return basis


def standardised(fixed_effects: Sequence[FixedEffect]) -> tuple[FixedEffect, ...]:
    """Effects with the same joint span, whose slopes are orthonormal within each group.

    An effect with the same groups, or finer ones, already spans its slopes in each group of this
    one. They are taken out, or the solver would lose a year's cube beside its square.
    """
    found = list(fixed_effects)
    finer: list[FixedEffect] = []
    sloped = [number for number, effect in enumerate(found) if effect.size > 1]
    for number in sorted(sloped, key=lambda number: -found[number].groups.count):
        effect = found[number]
        spanned = [other.slopes for other in finer if other.groups.is_nested_in(effect.groups)]
        slopes = side_by_side([*spanned, effect.slopes], len(effect.slopes))
        basis = FixedEffect(effect.groups, slopes).basis()
        found[number] = FixedEffect(effect.groups, basis[:, 1 - effect.size :])
        finer.append(effect)
    return tuple(found)


def is_nearly_spanned(effect: FixedEffect, fixed_effects: Sequence[FixedEffect]) -> bool:
    """Whether the slopes of effects that cross this one leave too little of its own to solve for.

    `standardised` cannot help there. A slope of which they leave nothing at all does no harm.
    """
    nested, crossing = [], []
    for other in fixed_effects:
        if other is effect or other.size == 1:
            continue
        if other.groups.is_nested_in(effect.groups) or effect.groups.is_nested_in(other.groups):
            nested.append(other.slopes)
        else:
            crossing.append(other.slopes)
    if not crossing:
        return False

    def lengths_left(earlier: list[Floats]) -> Floats:
        slopes = _orthogonal(side_by_side([*earlier, effect.slopes], len(effect.slopes)))
        return np.linalg.norm(slopes[:, 1 - effect.size :], axis=0)

    before, after = lengths_left(nested), lengths_left(nested + crossing)
    return bool(((after > 0) & (after < _SOLVABLE * before)).any())


def _orthogonal(slopes: Floats) -> Floats:
    """Slopes with the same span, orthogonal over the whole sample.

    Digits are lost here, and equally in every group. Lost group by group, they would make the
    sum of the groups' trends differ from a common trend, and the solver would absorb that noise.
    """
    columns = [np.ones(len(slopes))]
    for slope in slopes.T:
        column = slope.copy()
        for earlier in 2 * [earlier for earlier in columns if earlier.any()]:
            column -= earlier * (earlier @ column / (earlier @ earlier))
        columns.append(column * (column @ column > _NOISE * (slope @ slope)))
    return side_by_side(columns[1:], len(slopes))


def dummies(fixed_effects: Sequence[FixedEffect]) -> sparse.csr_array:
    """A sparse matrix whose columns span the effects."""
    values, positions, width = [], [], 0
    for effect in standardised(fixed_effects):
        for column in np.ones(len(effect.slopes)), *effect.slopes.T:
            values.append(column)
            positions.append(width + effect.groups.codes)
            width += effect.groups.count
    nobs = len(values[0])
    starts = np.arange(nobs + 1) * len(values)
    entries = np.column_stack(values).ravel(), np.column_stack(positions).ravel(), starts
    return sparse.csr_array(entries, shape=(nobs, width))


def singletons(partitions: Sequence[Integers], frequency_weights: np.ndarray) -> Mask:
    """The rows that are alone in a group, or come to be once others like them are dropped.

    ``frequency_weights`` says how many times each row is in the sample.
    """
    left = frequency_weights.astype(float)
    while True:
        alone = np.zeros(len(left), dtype=bool)
        for codes in partitions:
            single = np.bincount(codes, left) == 1
            if single.any():
                alone |= single[codes] & (left > 0)
        if not alone.any():
            return (frequency_weights > 0) & (left == 0)
        left[alone] = 0


def absorbed_parameters(
    fixed_effects: Sequence[FixedEffect],
    clusters: Sequence[Groups],
    by_chunk: Callable[[Callable[[Sequence[FixedEffect]], Any]], Any],
) -> int:
    """How many parameters the effects and the intercept use, less those nested in clusters.

    ``by_chunk`` adds up a function of the effects on each chunk of the rows.
    """
    numbers = [
        n for n, e in enumerate(fixed_effects) if not any(map(e.groups.is_nested_in, clusters))
    ]
    counted = [fixed_effects[number] for number in numbers]
    if not counted:
        return 1
    has_slopes = any(effect.size > 1 for effect in counted)
    pairs_suffice = len(counted) == 1 or (len(counted) == 2 and not has_slopes)
    if not pairs_suffice and sum(effect.width for effect in counted) <= DENSE_LIMIT:
        gram = by_chunk(partial(_gram_of_dummies, numbers))
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        return int(dpstrf(gram.toarray() / np.outer(scale, scale), tol=1e-10)[2])
    # Two sets of levels share one parameter for each connected set of groups. Redundancy among
    # three sets, or among slopes, goes uncounted, which errs towards larger standard errors.
    total = sum(effect.groups.count for effect in counted)
    for effect in (effect for effect in counted if effect.size > 1):
        total += int(np.count_nonzero(effect.groups.sums(effect.basis()[:, 1:] ** 2)))
    if len(counted) == 1:
        return total
    links = by_chunk(partial(_links, numbers))
    return total - sum(max(pair.count for pair in pairs) for pairs in links)


def _gram_of_dummies(numbers: list[int], fixed_effects: Sequence[FixedEffect]) -> sparse.csr_array:
    matrix = dummies([fixed_effects[number] for number in numbers])
    return matrix.T @ matrix


def _links(numbers: list[int], fixed_effects: Sequence[FixedEffect]) -> tuple[Any, ...]:
    """For each of those effects but the first, its links with each earlier one."""
    partitions, found = [fixed_effects[number].groups for number in numbers], []
    for position, later in enumerate(partitions[1:], 1):
        found.append(
            tuple(
                Links(later.codes, later.count + earlier.codes, later.count + earlier.count)
                for earlier in partitions[:position]
            )
        )
    return tuple(found)
