"""Columns net of the intercept, the controls and the effects, in passes over blocks of rows.

One pass yields the sums from which net cross-products follow by subtraction. Where that would
lose digits, because nearly all of a column is explained, the pass is repeated on its residual.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from typing import Any, Generic, NamedTuple

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.linear._absorb import Absorber
from mrlate.linear._blocks import B, Block, Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._matrices import cross, lengths, mean, side_by_side, times, weighted
from mrlate.linear._rank import (
    ACCURATE,
    COLLINEAR,
    ROUNDING,
    SPANNED,
    independent,
    inverse_of_triangle,
    pseudo_inverse,
    safe_cholesky,
)

Values = Callable[[Any], Floats]  # A block's rows of one or several columns.
Names = str | tuple[str, ...]
Named = Callable[[Any], Mapping[str, np.ndarray]]  # The same, for several of those by name.


class _Absorbed(NamedTuple):
    """Columns' regression on the effects alone, with their lengths before it.

    ``products`` are those with some other columns, and ``widths`` the number under each name.
    """

    gram: Floats
    sums: Floats
    coefficients: Floats
    lengths: Floats
    products: tuple[Floats, ...]
    widths: dict[str, int]


@dataclass(frozen=True)
class _Residuals:
    """Gives a block's rows of some columns, less their fitted controls and effects."""

    columns: Values
    controls: Values
    slopes: Floats
    absorber: Absorber
    levels: Floats

    def __call__(self, block: Any) -> Floats:
        values = self.absorber.subtract(block, self.levels, self.columns(block))
        if len(self.slopes):
            values -= times(self.controls(block), self.slopes)
        return values

    def times(self, matrix: Floats) -> "_Residuals":
        """The same for combinations of the columns, which is less work if they are few."""
        slopes, levels = self.slopes @ matrix, times(self.levels, matrix)
        return replace(
            self, columns=lambda b: times(self.columns(b), matrix), slopes=slopes, levels=levels
        )


class Residualizer(Generic[B]):
    """Weighted least squares on the intercept, the controls and the effects.

    Parameters
    ----------
    controls, weights : callable
        Each gives a block's values.
    fixed_effects : list of int, optional
        Which of the blocks' effects to absorb; by default, all.

    Attributes
    ----------
    kept : array of bool
        Which controls are in use. The others are collinear with earlier ones or the effects.
    means : array
        The mean of each control.
    """

    def __init__(
        self,
        rows: Rows[B],
        controls: Callable[[B], Floats],
        weights: Callable[[B], Floats | None] = attrgetter("weights"),
        fixed_effects: Sequence[int] | None = None,
    ) -> None:
        self.rows, self.weigh, self.absorber = rows, weights, Absorber(rows, weights, fixed_effects)
        self._controls = controls
        self._fit = self._absorb(controls)
        totals = self.absorber.totals(self._fit.sums)
        self.means = totals / self.absorber.weight
        floors = self._floors(
            self._fit.lengths, totals, SPANNED if rows.fixed_effects else COLLINEAR
        )
        self.kept: Mask = np.ones(len(floors), dtype=bool)
        self._to_basis = np.eye(len(floors))
        factor = safe_cholesky(self._fit.gram, ACCURATE * self._fit.lengths)
        if factor is None:
            self._use(self._demeaned_controls())
            factor = safe_cholesky(self._fit.gram, floors + ACCURATE * self._fit.lengths)
        if factor is None:
            # Work with an orthonormal copy of the independent controls, which is safe.
            residualized = self._demeaned_controls()
            self.kept, factor = independent(rows, residualized, weights, floors)
            self._to_basis = inverse_of_triangle(factor)
            to_basis = np.eye(len(floors))[:, self.kept] @ self._to_basis
            self._use(rows.kept(lambda block: times(residualized(block), to_basis)))
            factor = np.linalg.cholesky(self._fit.gram).T
        self._whiten = inverse_of_triangle(factor)

    @property
    def rank(self) -> int:
        """The number of controls in use, without the intercept or the effects."""
        return len(self._whiten)

    def basis_of(self, block: B) -> Floats:
        """Columns, orthonormal under the weights, that span the controls net of the effects."""
        return times(self._demeaned_controls()(block), self._whiten)

    def leverage(self, block: B) -> Floats:
        """What the controls add to each row's leverage."""
        basis = self.basis_of(block)
        return np.einsum("nk,nk->n", basis, weighted(basis, self.weigh(block)))

    def from_basis(self) -> Floats:
        """The matrix that turns coefficients on that basis into those on the kept controls."""
        return self._to_basis @ self._whiten

    def residualize(
        self, columns: Named, beside: "Residualized | None" = None, keep: bool = False
    ) -> "Residualized":
        """Partial everything out of some columns, and place them after any that are net already.

        ``keep`` says that several passes will need their rows.
        """
        beside = beside or Residualized(
            self, {}, np.empty((0, 0)), np.empty(0), np.empty(0), _no_columns
        )
        fit, residuals = self._regress(columns, beside.values)
        lengths, widths, totals = fit.lengths, fit.widths, self.absorber.totals(fit.sums)
        if (np.diag(fit.gram) < (ACCURATE * lengths) ** 2).any():
            fit, residuals = self._regress(residuals, beside.values)
        gram, across = fit.gram, fit.products[1]
        rows = self.rows.kept(residuals) if keep else residuals
        ends = pairwise(np.cumsum([len(beside.gram), *widths.values()]).tolist())
        return Residualized(
            self,
            beside.at | {name: range(*end) for name, end in zip(widths, ends, strict=True)},
            np.block([[beside.gram, across], [across.T, gram]]),
            np.append(beside.floors, self._floors(lengths, totals, SPANNED)),
            np.append(beside.means, totals / self.absorber.weight),
            _joined(beside.values, rows) if beside.at else rows,
        )

    def _regress(self, columns: Values | Named, beside: Values) -> tuple[_Absorbed, _Residuals]:
        """The fit, with its cross-product net of the controls too; and the residuals."""
        fit = self._absorb(columns, self._controls, beside)
        explained = self._whiten.T @ (fit.products[0] - self._fit.coefficients.T @ fit.sums)
        slopes = self._whiten @ explained
        levels = np.asfortranarray(fit.coefficients - self._fit.coefficients @ slopes)
        residuals = _Residuals(
            lambda block: _matrix(columns(block), block)[0],
            self._controls,
            slopes,
            self.absorber,
            levels,
        )
        return fit._replace(gram=fit.gram - explained.T @ explained), residuals

    def _absorb(self, columns: Values | Named, *others: Values) -> _Absorbed:
        """One pass, which also takes the columns' products with some others."""

        def sums(block: B) -> tuple[Any, ...]:
            values, widths = _matrix(columns(block), block)
            heavy = weighted(values, self.weigh(block))
            products = tuple(cross(other(block), heavy) for other in others)
            return cross(values, heavy), self.absorber.sums(block, heavy), products, widths, 1

        gram, by_group, products, widths, blocks = self.rows.total(sums)
        lengths = np.sqrt(np.diag(gram))
        coefficients = self.absorber.solve(by_group, lengths)
        gram = gram - coefficients.T @ by_group
        widths = {name: total // blocks for name, total in widths.items()}
        return _Absorbed((gram + gram.T) / 2, by_group, coefficients, lengths, products, widths)

    def _floors(self, lengths: Floats, totals: Floats, share: float) -> Floats:
        """The lengths below which nothing is left of columns."""
        centred = np.sqrt(np.maximum(lengths**2 - totals**2 / self.absorber.weight, 0))
        return share * centred + ROUNDING * lengths

    def _demeaned_controls(self) -> Values:
        controls, levels = self._controls, np.asfortranarray(self._fit.coefficients)
        subtract = self.absorber.subtract  # Not through self, which may come to hold this.
        return lambda block: subtract(block, levels, np.array(controls(block), order="F"))

    def _use(self, controls: Values) -> None:
        self._controls, self._fit = controls, self._absorb(controls)


@dataclass(frozen=True)
class Residualized:
    """Named columns, net of the controls and effects.

    Attributes
    ----------
    at : dict
        The positions of each name's columns.
    gram : array
        The weighted cross-product.
    floors, means : array
        The length below which nothing is left of each column, and its mean before it was netted.
    values : callable
        Gives a block's rows.
    """

    residualizer: Residualizer[Any]
    at: dict[str, range]
    gram: Floats
    floors: Floats
    means: Floats
    values: Values

    @property
    def lengths(self) -> Floats:
        """The root of each column's weighted sum of squares."""
        return np.sqrt(np.maximum(np.diag(self.gram), 0))

    @property
    def spanned(self) -> Mask:
        """Which columns the controls and effects leave nothing of."""
        return self.lengths <= self.floors

    def joined(self, columns: Named, keep: bool = False) -> "Residualized":
        """These columns, and some more."""
        return self.residualizer.residualize(columns, self, keep)

    def combination(self, weights: Floats) -> Values:
        """A linear combination of the columns."""
        if isinstance(self.values, _Residuals):
            combined = self.values.times(weights[:, None])
            return lambda block: combined(block)[:, 0]
        return lambda block: self.values(block) @ weights

    def positions(self, names: Names) -> list[int]:
        """Where the named columns are."""
        names = (names,) if isinstance(names, str) else names
        return [position for name in names for position in self.at[name]]

    def independent(self, name: str, share: float) -> Mask:
        """Which of a name's columns keep more than a share of their length from earlier ones."""
        own = self.positions(name)
        floors = np.where(self.spanned[own], np.inf, share * self.lengths[own])
        if (
            safe_cholesky(self.gram[np.ix_(own, own)], floors + ACCURATE * self.lengths[own])
            is not None
        ):
            return np.ones(len(own), dtype=bool)
        residualizer = self.residualizer
        return independent(
            residualizer.rows, lambda b: self.values(b)[:, own], residualizer.weigh, floors
        )[0]

    def ols(self, outcome: str, *regressors: str) -> Floats:
        """Coefficients, one column for each of the outcome's, and zero for a spanned regressor."""
        own = self.positions(regressors)
        scale = np.where(self.spanned, np.inf, self.lengths)[own, None]
        inverse = pseudo_inverse(self.gram[np.ix_(own, own)] / scale / scale.T)
        return inverse @ (self.gram[np.ix_(own, self.at[outcome])] / scale) / scale


def _matrix(columns: Any, block: Any) -> tuple[Floats, dict[str, int]]:
    """A block's columns side by side and, if they are named, how many each name has."""
    if isinstance(columns, np.ndarray):
        return columns, {}
    widths = {name: part[0].size for name, part in columns.items()}
    return side_by_side(list(columns.values()), len(block)), widths


def _no_columns(block: Any) -> Floats:
    return np.empty((len(block), 0))


def _joined(first: Values, second: Values) -> Values:
    return lambda block: side_by_side([first(block), second(block)], len(block))


class Projection(Residualizer[Block]):
    """A `Residualizer` for the estimators that need all rows at once."""

    def __init__(
        self,
        controls: Floats,
        weights: Floats | None = None,
        fixed_effects: Sequence[FixedEffect] = (),
    ) -> None:
        self.nobs, self.weights = len(controls), weights
        rows: Rows[Block] = Rows(self.nobs, weights, fixed_effects, width=controls.shape[1])
        super().__init__(rows, lambda block: controls[block.rows])

    def basis(self) -> Floats:
        """Columns, orthonormal under the weights, that span the controls net of the effects."""
        return self.rows.stacked(self.basis_of)

    def of(self, **columns: np.ndarray) -> Residualized:
        """Named vectors and matrices, net of everything."""
        return self.residualize(
            lambda block: {name: part[block.rows] for name, part in columns.items()}
        )

    def residuals(self, *parts: np.ndarray) -> Floats:
        """A new matrix of the given vectors and matrices, net of everything."""
        return self.rows.stacked(self.of(**{f"_{i}": part for i, part in enumerate(parts)}).values)

    def spans(self, before: Floats, after: Floats) -> Mask:
        """Which columns have nothing left in their residuals ``after``."""
        spreads = lengths(before - mean(before, self.weights), self.weights)
        floors = SPANNED * spreads + ROUNDING * lengths(before, self.weights)
        return lengths(after, self.weights) <= floors


def independent_columns(columns: Floats, weights: Floats | None, floors: Floats) -> Mask:
    """Keep, in order, each column that the earlier ones leave longer than its floor."""
    rows: Rows[Block] = Rows(len(columns), weights, width=columns.shape[1])
    return independent(rows, lambda block: columns[block.rows], lambda b: b.weights, floors)[0]
