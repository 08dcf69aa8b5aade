"""Residualize columns on the intercept, the controls and the fixed effects, in passes over blocks.

One pass yields the sums from which the residuals' cross-products follow by subtraction. Where that
would lose digits, because nearly all of a column is explained, the pass is repeated on its
residual. In shapes, n is a block's rows, p the controls, g the effects' dummies and m the columns.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from operator import attrgetter
from typing import Any, Generic, NamedTuple

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.linear._absorb import Absorber
from mrlate.linear._blocks import B, Block, Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import total_of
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

Values = Callable[[Any], Floats]  # Gives a block's rows of one column (n,) or several (n, m).
Named = Callable[[Any], Mapping[str, np.ndarray]]  # The same, for several of those by name.
Names = str | tuple[str, ...]
Weights = Callable[[Any], Floats | None]  # Gives a block's (n,), or None if all are 1.
given_weights: Weights = attrgetter("weights")


class _Sums(NamedTuple):
    """What one pass yields for some columns.

    Attributes
    ----------
    gram : (m, m) array
        Their weighted cross-product.
    by_dummy : (g, m) array
        Their products with the dummies.
    products : tuple of array
        Their products with some other columns, each (others, m).
    widths : dict
        The number of columns under each name.
    """

    gram: Floats
    by_dummy: Floats
    products: tuple[Floats, ...]
    widths: dict[str, int]


class _Absorbed(NamedTuple):
    """Some columns' regression on the fixed effects alone.

    Attributes
    ----------
    gram : (m, m) array
        The residuals' weighted cross-product.
    sums, coefficients : (g, m) array
        The columns' products with the dummies, and the dummies' coefficients.
    lengths : (m,) array
        The columns' lengths before the regression.
    products, widths
        As in `_Sums`.
    """

    gram: Floats
    sums: Floats
    coefficients: Floats
    lengths: Floats
    products: tuple[Floats, ...]
    widths: dict[str, int]

    def part(self, at: slice) -> "_Absorbed":
        """The same for some of the columns."""
        by_dummy = self.sums[:, at], self.coefficients[:, at]
        return _Absorbed(self.gram[at, at], *by_dummy, self.lengths[at], (), self.widths)


@dataclass(frozen=True, eq=False)
class _Residuals:
    """Gives a block's columns less their fit: ``slopes`` (p, m) and the ``levels`` (g, m).

    The columns come from some ``sources``, each of which gives its ``widths`` of them.
    """

    sources: tuple[Values | Named, ...]
    widths: tuple[int, ...]
    slopes: Floats
    levels: Floats
    controls: Values
    absorber: Absorber

    def __call__(self, block: Any) -> Floats:
        return self._less_fit(self.slopes, self.levels, block, _gathered(self.sources, block)[0])

    def combined(self, matrix: Floats) -> Values:
        """The residuals times a matrix (m, k). If k is less, it is less work to multiply first."""
        if matrix.shape[1] >= len(matrix):
            return lambda block: times(self(block), matrix)
        used = [part.any() for part in np.split(matrix, np.cumsum(self.widths)[:-1])]
        sources, of_used = tuple(compress(self.sources, used)), matrix[np.repeat(used, self.widths)]
        less_fit = partial(self._less_fit, self.slopes @ matrix, times(self.levels, matrix))
        return lambda block: less_fit(block, times(_gathered(sources, block)[0], of_used))

    def beside(self, earlier: "_Residuals") -> "_Residuals":
        """Some earlier columns, and then these."""
        return replace(
            self,
            sources=earlier.sources + self.sources,
            widths=earlier.widths + self.widths,
            slopes=np.hstack([earlier.slopes, self.slopes]),
            levels=side_by_side([earlier.levels, self.levels], len(self.levels)),
        )

    def _less_fit(self, slopes: Floats, levels: Floats, block: Any, columns: Floats) -> Floats:
        columns = self.absorber.subtract(block, levels, columns)
        if len(slopes):
            columns -= times(self.controls(block), slopes)
        return columns


class Residualizer(Generic[B]):
    """Weighted least squares on the intercept, the controls and the fixed effects.

    It is solved once, and then residualizes any number of columns.

    Parameters
    ----------
    controls, weights : callable
        Give a block's controls (n, p), and its weights (n,) or None.
    fixed_effects : list of int, optional
        Which of the blocks' fixed effects to absorb; by default, all.
    first : callable, optional
        The columns that will be residualized first. They share the controls' pass, to save time.

    Attributes
    ----------
    kept : (p,) array of bool
        Which controls are in use. The others are collinear with earlier ones or the effects.
    means : (p,) array
        The mean of each control.
    """

    not_sent_to_workers = ("_taken",)

    def __init__(
        self,
        rows: Rows[B],
        controls: Callable[[B], Floats],
        weights: Weights = given_weights,
        fixed_effects: Sequence[int] | None = None,
        *,
        first: Named | None = None,
    ) -> None:
        self.rows, self.weights_of = rows, weights
        self.absorber = Absorber(rows, weights, fixed_effects)
        self._taken: dict[tuple[Any, ...], _Sums] = {}
        self._solve_for(controls, first, {weights: 1.0})

    def with_controls(
        self, controls: Callable[[B], Floats], *, first: Named | None = None
    ) -> "Residualizer[B]":
        """The same with other controls. The fixed effects need not be solved again."""
        other = copy(self)
        other._taken = {}
        other._solve_for(controls, first, {self.weights_of: 1.0})
        return other

    def reweighted(
        self, shares: Mapping[Weights, float], controls: Callable[[B], Floats], first: Named
    ) -> "Residualizer[B]":
        """On all the fixed effects, under weights that are a sum of ``shares`` of others.

        The sums under each of those are taken once, however many regressions need them.
        """
        other = copy(self)
        other.weights_of = partial(_blended, dict(shares))
        other.absorber = Absorber(self.rows, other.weights_of)
        other._solve_for(controls, first, shares)
        return other

    def _solve_for(
        self, controls: Values, first: Named | None, shares: Mapping[Weights, float]
    ) -> None:
        rows, weights = self.rows, self.weights_of
        self._use(controls, first, shares)
        totals = self.absorber.totals(self._fit.sums)
        self.means = totals / self.total_weight
        limit = SPANNED if rows.fixed_effects else COLLINEAR
        floors = self._floors(self._fit.lengths, totals, limit)
        self.kept: Mask = np.ones(len(floors), dtype=bool)
        self._to_basis = np.eye(len(floors))
        factor = safe_cholesky(self._fit.gram, ACCURATE * self._fit.lengths)
        if factor is None:
            self._use_instead(self._demeaning())
            factor = safe_cholesky(self._fit.gram, floors + ACCURATE * self._fit.lengths)
        if factor is None:
            # Work with an orthonormal copy of the independent controls, which is safe.
            demeaned = self._demeaning()
            self.kept, factor = independent(rows, demeaned, weights, floors)
            self._to_basis = inverse_of_triangle(factor)
            to_basis = np.eye(len(floors))[:, self.kept] @ self._to_basis
            self._use_instead(rows.cached(lambda block: times(demeaned(block), to_basis)))
            factor = np.linalg.cholesky(self._fit.gram).T
        self._whiten = inverse_of_triangle(factor)

    @staticmethod
    def of_arrays(
        controls: Floats, weights: Floats | None = None, fixed_effects: Sequence[FixedEffect] = ()
    ) -> "Residualizer[Block]":
        """For controls (nobs, p) that are in memory."""
        rows: Rows[Block] = Rows(len(controls), weights, fixed_effects, width=controls.shape[1])
        return Residualizer(rows, lambda block: controls[block.rows])

    @property
    def rank(self) -> int:
        """The number of controls in use, without the intercept or the fixed effects."""
        return len(self._whiten)

    @property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return self.absorber.weight

    def demeaned_controls(self, block: B) -> Floats:
        """Well-conditioned columns (n, rank) that span the controls net of the fixed effects."""
        return self._demeaning()(block)

    def bread(self) -> Floats:
        """What turns a column's products with those into its slopes on the kept controls."""
        return self.from_basis() @ self._whiten.T

    def basis_of(self, block: B) -> Floats:
        """Orthonormal columns (n, rank) with the same span."""
        return times(self.demeaned_controls(block), self._whiten)

    def spanned_by(self, loadings: Floats, levels: Floats | float = 0.0) -> Values:
        """What gives a block's rows (n, m) of combinations of the intercept and that basis.

        In the ``loadings`` (1 + rank, m), the intercept has a length of 1, and beside fixed effects
        it is ignored. ``levels`` (g, m) adds their dummies.
        """
        controls, subtract = self._controls, self.absorber.subtract
        slopes = self._whiten @ loadings[1:]
        levels = np.asfortranarray(self._fit.coefficients @ slopes - levels)
        if self.rows.intercept and not self.absorber.width:
            levels -= loadings[0] / np.sqrt(self.total_weight)
        return lambda block: subtract(block, levels, times(controls(block), slopes))

    def leverage(self, block: B) -> Floats:
        """What the controls add to each row's leverage, (n,)."""
        basis = self.basis_of(block)
        return np.einsum("nk,nk->n", basis, weighted(basis, self.weights_of(block)))

    @property
    def whitening(self) -> Floats:
        """What turns the `demeaned_controls` into that basis, (rank, rank)."""
        return self._whiten

    def from_basis(self) -> Floats:
        """What turns coefficients on that basis into those on the kept controls, (rank, rank)."""
        return self._to_basis @ self._whiten

    def residualize(self, columns: Named, beside: "Residualized | None" = None) -> "Residualized":
        """Residualize some columns, and place them after any that are residualized already."""
        earlier = beside.values if beside else _empty
        first_fit, residuals = self._regress(columns, earlier)
        fit = first_fit
        if (np.diag(fit.gram) < (ACCURATE * fit.lengths) ** 2).any():
            fit, again = self._regress(residuals, earlier)
            slopes, levels = residuals.slopes + again.slopes, residuals.levels + again.levels
            residuals = replace(residuals, slopes=slopes, levels=levels)
        at, start = {}, len(beside.gram) if beside else 0
        for name, width in first_fit.widths.items():
            at[name] = range(start, start + width)
            start += width
        totals = self.absorber.totals(first_fit.sums)
        floors = self._floors(first_fit.lengths, totals, SPANNED)
        spreads, means = self._spreads(first_fit.lengths, totals), totals / self.total_weight
        if beside is None:
            return Residualized(self, at, fit.gram, floors, spreads, means, residuals)
        across = fit.products[1]
        return Residualized(
            residualizer=self,
            at=beside.at | at,
            gram=np.vstack([np.hstack([beside.gram, across]), np.hstack([across.T, fit.gram])]),
            floors=np.append(beside.floors, floors),
            spreads=np.append(beside.spreads, spreads),
            means=np.append(beside.means, means),
            values=residuals.beside(beside.values),
        )

    # The next four are for the estimators that need all rows at once.

    def residualize_arrays(self, **columns: np.ndarray) -> "Residualized":
        """Residualize named vectors (nobs,) and matrices (nobs, m)."""
        return self.residualize(
            lambda block: {name: part[block.rows] for name, part in columns.items()}
        )

    def residuals(self, *parts: np.ndarray) -> Floats:
        """The residuals (nobs, m) of some vectors and matrices, side by side."""
        named = {f"part_{number}": part for number, part in enumerate(parts)}
        return self.rows.stacked(self.residualize_arrays(**named).values)

    def basis(self) -> Floats:
        """`basis_of` for all rows, (nobs, rank)."""
        return self.rows.stacked(self.basis_of)

    def spans(self, columns: Floats, residuals: Floats) -> Mask:
        """Which columns (nobs, m) have nothing left in their residuals."""
        weights = self.rows.whole.weights
        spreads = lengths(columns - mean(columns, weights), weights)
        floors = SPANNED * spreads + ROUNDING * lengths(columns, weights)
        return lengths(residuals, weights) <= floors

    def _regress(self, columns: Values | Named, beside: Values) -> tuple[_Absorbed, _Residuals]:
        """The fit, with its cross-product net of the controls too; and the residuals."""
        fit = self._first.pop(columns, None) if beside is _empty else None
        if fit is None:
            fit = self._absorb(self._sums((columns,), self.weights_of, self._controls, beside))
        explained = self._whiten.T @ (fit.products[0] - self._fit.coefficients.T @ fit.sums)
        slopes = self._whiten @ explained
        levels = np.asfortranarray(fit.coefficients - self._fit.coefficients @ slopes)
        residuals = _Residuals(
            (columns,), (len(fit.gram),), slopes, levels, self._controls, self.absorber
        )
        return fit._replace(gram=fit.gram - explained.T @ explained), residuals

    def _sums(self, sources: Sequence[Values | Named], weights: Weights, *others: Values) -> _Sums:
        """One pass over some columns."""
        by_dummy = self.absorber.sums

        def sums(block: B) -> tuple[_Sums, int]:
            values, widths = _gathered(sources, block)
            times_weight = weighted(values, weights(block))
            products = tuple(cross(other(block), times_weight) for other in others)
            gram = cross(values, times_weight)
            return _Sums(gram, by_dummy(block, times_weight), products, widths), 1

        total, n_blocks = self.rows.total(sums)
        return total._replace(widths={name: n // n_blocks for name, n in total.widths.items()})

    def _absorb(self, sums: _Sums) -> _Absorbed:
        """Regress some columns on the fixed effects."""
        before = np.sqrt(np.diag(sums.gram))
        coefficients = self.absorber.solve(sums.by_dummy, before)
        gram = sums.gram - coefficients.T @ sums.by_dummy
        return _Absorbed((gram + gram.T) / 2, sums.by_dummy, coefficients, before, *sums[2:])

    def _floors(self, before: Floats, totals: Floats, share: float) -> Floats:
        """The lengths below which nothing is left of columns that had the lengths ``before``."""
        return share * self._spreads(before, totals) + ROUNDING * before

    def _spreads(self, before: Floats, totals: Floats) -> Floats:
        return np.sqrt(np.maximum(before**2 - totals**2 / self.total_weight, 0))

    def _demeaning(self) -> Values:
        controls, levels = self._controls, np.asfortranarray(self._fit.coefficients)
        subtract = self.absorber.subtract  # Not through self, which may come to hold this.
        return lambda block: subtract(block, levels, np.array(controls(block), order="F"))

    def _use(self, controls: Values, first: Named | None, shares: Mapping[Weights, float]) -> None:
        """Absorb the controls and, in the same pass, the columns that will come first."""
        sources = (controls, first) if first else (controls,)
        for weights in shares:
            if (sources, weights) not in self._taken:
                self._taken[sources, weights] = self._sums(sources, weights)
        parts = [(share, self._taken[sources, weights]) for weights, share in shares.items()]
        gram, by_dummy = total_of((share * p.gram, share * p.by_dummy) for share, p in parts)
        sums = parts[0][1]._replace(gram=gram, by_dummy=by_dummy)
        fit, split = self._absorb(sums), len(sums.gram) - sum(sums.widths.values())
        self._controls, self._fit = controls, fit.part(slice(split))
        products = sums.gram[:split, split:], np.empty((0, len(sums.gram) - split))
        of_first = fit.part(slice(split, None))._replace(products=products)
        self._first: dict[Any, _Absorbed] = {first: of_first}

    def _use_instead(self, controls: Values) -> None:
        """Work with better conditioned columns that have the same span."""
        self._fit = self._absorb(self._sums((controls,), self.weights_of))
        self._controls, self._first = controls, {}


@dataclass(frozen=True)
class Residualized:
    """Named columns, net of the controls and the fixed effects.

    Attributes
    ----------
    at : dict
        The positions of each name's columns.
    gram : (m, m) array
        The weighted cross-product.
    floors : (m,) array
        The length below which nothing is left of each column.
    spreads, means : (m,) array
        Each column's length around its mean, and that mean, before it was residualized.
    values : callable
        Gives a block's rows, (n, m).
    """

    residualizer: Residualizer[Any]
    at: dict[str, range]
    gram: Floats
    floors: Floats
    spreads: Floats
    means: Floats
    values: _Residuals

    @property
    def slopes(self) -> Floats:
        """Each column's coefficients on the kept controls, (rank, m)."""
        return self.residualizer._to_basis @ self.values.slopes

    @property
    def lengths(self) -> Floats:
        """The root of each column's weighted sum of squares, (m,)."""
        return np.sqrt(np.maximum(np.diag(self.gram), 0))

    def positions(self, names: Names) -> list[int]:
        """Where the named columns are."""
        names = (names,) if isinstance(names, str) else names
        return [position for name in names for position in self.at[name]]

    def cross(self, first: Names, second: Names) -> Floats:
        """The part of ``gram`` for some names' columns with some others'."""
        return self.gram[np.ix_(self.positions(first), self.positions(second))]

    def spanned(self, names: Names) -> Mask:
        """Which of the named columns the controls and fixed effects leave nothing of."""
        return (self.lengths <= self.floors)[self.positions(names)]

    def columns(self, names: Names) -> Values:
        """What gives a block's rows of the named columns."""
        return self.combinations(np.eye(len(self.gram))[:, self.positions(names)])

    def named(self, **groups: tuple[str, ...]) -> "Residualized":
        """The same, with more names, each for some neighbouring columns."""
        at = dict(self.at)
        for name, members in groups.items():
            positions = self.positions(members)
            at[name] = range(min(positions, default=0), max(positions, default=-1) + 1)
        return replace(self, at=at)

    def joined(self, columns: Named) -> "Residualized":
        """These columns, and some more."""
        return self.residualizer.residualize(columns, self)

    def vector(self, **by_name: Any) -> Floats:
        """A vector (m,) with the given numbers at each name's columns, and 0 elsewhere."""
        weights = np.zeros(len(self.gram))
        for name, numbers in by_name.items():
            weights[self.at[name]] = numbers
        return weights

    def combinations(self, matrix: Floats) -> Values:
        """What gives a block's rows (n, k) of the columns times a matrix (m, k)."""
        return self.values.combined(matrix)

    def combination(self, weights: Floats) -> Values:
        """The same, (n,), for a vector (m,)."""
        combined = self.combinations(weights[:, None])
        return lambda block: combined(block)[:, 0]

    def independent(self, name: str, share: float) -> Mask:
        """Which of a name's columns keep more than a share of their length from earlier ones."""
        before = self.lengths[self.at[name]]
        floors = np.where(self.spanned(name), np.inf, share * before)
        if safe_cholesky(self.cross(name, name), floors + ACCURATE * before) is not None:
            return np.ones(len(before), dtype=bool)
        rows, weights = self.residualizer.rows, self.residualizer.weights_of
        return independent(rows, self.columns(name), weights, floors)[0]

    def ols(self, outcomes: Names, regressors: Names) -> Floats:
        """Least-squares coefficients (regressors, outcomes), and zero for a spanned regressor."""
        return self.inverse(regressors) @ self.cross(regressors, outcomes)

    def inverse(self, names: Names) -> Floats:
        """That of the named columns' cross-product, with zeros for those that are spanned."""
        scale = np.where(self.spanned(names), np.inf, self.lengths[self.positions(names)])[:, None]
        return pseudo_inverse(self.cross(names, names) / scale / scale.T) / scale / scale.T


def independent_columns(columns: Floats, weights: Floats | None, floors: Floats) -> Mask:
    """Keep, in order, each column of (nobs, m) that earlier ones leave longer than its floor."""
    rows: Rows[Block] = Rows(len(columns), weights, width=columns.shape[1])
    return independent(rows, lambda block: columns[block.rows], given_weights, floors)[0]


def _gathered(sources: Sequence[Values | Named], block: Any) -> tuple[Floats, dict[str, int]]:
    """A block's columns from each source, in a new matrix; and how many of them each name has."""
    parts: list[np.ndarray] = []
    widths: dict[str, int] = {}
    for found in (source(block) for source in sources):
        if isinstance(found, np.ndarray):
            parts.append(found)
        else:
            parts += found.values()
            widths |= {name: part[0].size for name, part in found.items()}
    return side_by_side(parts, len(block)), widths


def _blended(shares: Mapping[Weights, float], block: Any) -> Floats:
    each = ((share, weights(block)) for weights, share in shares.items())
    return total_of(share * (1.0 if w is None else w) for share, w in each)


def _empty(block: Any) -> Floats:
    return np.empty((len(block), 0))
