"""Penalised regressions, which predict a missing value or its being seen."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import product as product_of
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.blas import dtrsm
from scipy.special import expit, ndtr, ndtri

from mrlate._errors import EstimationError
from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._absorb import Absorber
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import dots, lengths, side_by_side, times, weighted
from mrlate.linear._rank import ROUNDING

# Put the predictors of a penalised model on one scale.


def standardised(columns: Floats) -> Floats:
    """The columns of (nobs, p) that vary, with mean 0 and variance 1."""
    centred = columns - columns.mean(axis=0)
    spreads = lengths(centred, None)
    varies = spreads > ROUNDING * lengths(columns, None)
    return centred[:, varies] * (np.sqrt(len(columns)) / spreads[varies])


def each_standardised(columns: Iterable[Floats]) -> Iterator[Floats]:
    """The same for vectors (nobs,), one by one, which saves memory."""
    for column in columns:
        yield from standardised(column[:, None]).T


def is_graded(column: Floats) -> bool:
    """Whether a vector takes over two values."""
    return bool(((column > column.min()) & (column < column.max())).any())


def normal_score(column: Floats) -> Floats:
    """Φ⁻¹ of each value's rank, which no outlier can dominate. Ties share their mean rank."""
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(column))[places]


# Ridge regression whose predictions leave out each row's own fold, in closed form.


class CrossFittedRidge:
    """The weighted regression of y (nobs,) on x (nobs, p), with a penalty (p,) on each coefficient.

    Attributes
    ----------
    coefficients : (p,) array
        From all rows.
    added : (folds, p) array
        What each fold adds to them.
    """

    def __init__(
        self, x: Floats, y: Floats, weights: Floats, folds: Groups, penalties: Floats
    ) -> None:
        root = np.sqrt(weights)
        x, y = x * root[:, None], y * root
        factor = cho_factor(x.T @ x + np.diag(penalties))[0]
        white = solve_triangular(factor, x.T, trans="T").T
        residuals = y - white @ (y @ white)
        added = np.empty((folds.count, x.shape[1]))
        sizes, order = np.bincount(folds.codes), np.argsort(folds.codes, kind="stable")
        for size in np.unique(sizes):
            rows = order[sizes[folds.codes[order]] == size].reshape(-1, size)
            added[sizes == size] = _added_by(white[rows], residuals[rows, None])
        self.coefficients = solve_triangular(factor, y @ white)
        self.added = solve_triangular(factor, added.T).T

    def predict(self, x: Floats, folds: Integers) -> Floats:
        """Predictions that leave out each row's fold, which is -1 for a row that is in none."""
        predicted, seen = x @ self.coefficients, folds >= 0
        predicted[seen] -= np.einsum("nk,nk->n", x[seen], self.added[folds[seen]])
        return predicted


def _added_by(x: Floats, residuals: Floats) -> Floats:
    """For a stack of folds, x′(I − xx′)⁻¹r = (I − x′x)⁻¹x′r, by the smaller of the two systems."""
    across, (size, width) = x.swapaxes(1, 2), x.shape[1:]
    if size <= width:
        return (across @ np.linalg.solve(np.eye(size) - x @ across, residuals))[..., 0]
    return np.linalg.solve(np.eye(width) - across @ x, across @ residuals)[..., 0]


# Ridge models on dense predictors and fixed effects, whose dummies are never formed.
#
# In shapes, p is the number of predictors and g that of the dummies.

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-10  # Of the Newton decrement, which is a squared distance in standard errors.
_FAST = 0.15  # While the decrement falls by this factor, the old Hessian will do.


class Predictors(NamedTuple):
    """What a model may use, with the penalty λ in the term λβ²/2 of each coefficient.

    Attributes
    ----------
    parts : tuple of (nobs, any) array
        With a column of ones among them. They are large, and so are never joined.
    penalties : tuple of float
        One for each part.
    groups, small : list of Groups
        Each gives a dummy for each of its groups, whose penalty is ``dummy_penalty``. The small
        ones have few rows in a group, and are for a regression only.
    """

    parts: tuple[Floats, ...]
    penalties: tuple[float, ...]
    groups: Sequence[Groups] = ()
    dummy_penalty: float = 0.0
    small: Sequence[Groups] = ()

    def joined(self, columns: Floats, penalty: float) -> "Predictors":
        """These, and some more columns (nobs, m) with one penalty."""
        if not columns.shape[1]:
            return self
        return self._replace(parts=(*self.parts, columns), penalties=(*self.penalties, penalty))

    @property
    def widths(self) -> list[int]:
        """The number of columns in each part."""
        return [part.shape[1] for part in self.parts]

    def of_block(self, block: Block) -> Floats:
        """A copy of a block's columns, (n, p)."""
        return side_by_side([part[block.rows] for part in self.parts], len(block))


class Ridge:
    """The regression of y (nobs,), whose scale is about 1, with the weights ``used``.

    It is fitted by Newton's method, so that a subclass can give it another link.

    Attributes
    ----------
    index : (nobs,) array
        The predictors times their coefficients in every row, used or not.
    """

    def __init__(self, predictors: Predictors, y: Floats, used: Floats | Mask) -> None:
        self._predictors, self._y, self._used = predictors, np.where(used, y, 0), used
        every = *predictors.groups, *predictors.small
        effects = [FixedEffect(groups, np.empty((len(y), 0))) for groups in every]
        self._rows: Rows[Block] = Rows(len(y), fixed_effects=effects, width=self._width)
        # Without effects, the absorber's one level is a free intercept.
        self._ridge = predictors.dummy_penalty if effects else 0.0
        self._n_levels = sum(effect.width for effect in effects) or 1
        self.index = np.zeros(len(y))
        self._coefficients = np.zeros(self._width + self._n_levels)
        self._maximise()

    @staticmethod
    def mean(index: Floats) -> Floats:
        """The prediction at an index."""
        return index

    @staticmethod
    def slope(mean: Floats) -> Floats:
        """The prediction's derivative by the index."""
        return np.ones(len(mean))

    @property
    def residuals(self) -> Floats:
        """The errors of the fit, (nobs,); zero in a row that is not used."""
        return self._residuals(self.index)

    def add(self, columns: Floats, penalty: float) -> None:
        """Fit again with some more columns (nobs, m), from the present coefficients."""
        if columns.shape[1]:
            added = np.zeros(columns.shape[1])
            self._coefficients = np.insert(self._coefficients, self._width, added)
            self._predictors = self._predictors.joined(columns, penalty)
            self._maximise()

    def left_out(self) -> Floats:
        """Each row's prediction from a fit without it, by one Newton step: (nobs,)."""
        if not np.array_equal(self._variances, self._used * self.slope(self.mean(self.index))):
            self._factorise()
        quadratic = self._rows.stacked(self._quadratic_form)
        self._free = 1 - np.minimum(self._variances * quadratic, 0.99)
        self._left_out = self.mean(self.index - self.residuals * quadratic / self._free)
        return self._left_out

    def influence(self, pulls: Floats) -> Floats:
        """Each row's influence (nobs, k) on the sums of pulls (nobs, k) times `left_out`.

        The way through a small group's dummy is left out: that noise shows in the predictions.
        """
        products = self._products(weighted(pulls, 1 / self._free))
        n_small = sum(groups.count for groups in self._predictors.small)
        return weighted(self._linear(self._solve(products, n_small)), self.residuals)

    @property
    def _width(self) -> int:
        return sum(self._predictors.widths)

    def _maximise(self) -> None:
        predictors, last = self._predictors, np.inf
        self._penalties = np.repeat(
            [*predictors.penalties, self._ridge], [*predictors.widths, self._n_levels]
        )
        self._factorise()
        for _ in range(_MAX_ITERATIONS):
            gradient = self._products(self.residuals[:, None])
            gradient[:, 0] -= self._penalties * self._coefficients
            step = self._solve(gradient)
            if np.vdot(step, gradient) > _FAST * last:
                self._factorise()
                step = self._solve(gradient)
            last = float(np.vdot(step, gradient))
            if last < _TOLERANCE:
                return
            change = self._linear(step)[:, 0]
            length = self._step_length(change, step[:, 0], last)
            self._coefficients += length * step[:, 0]
            self.index += length * change
        raise EstimationError(
            "A model for the missing values did not converge. Look for extreme values in the "
            "outcome and the predictors."
        )

    def _step_length(self, change: Floats, step: Floats, at_start: float) -> float:
        """Halve the step until it does not overshoot by much, beside the slope ``at_start``."""

        def slope(length: float) -> float:
            of_fit = dots(self._residuals(self.index + length * change), change)
            return float(of_fit - (self._penalties * step) @ (self._coefficients + length * step))

        length = 1.0
        while slope(length) < -at_start / 2 and length > 1e-6:
            length /= 2
        return length

    def _residuals(self, index: Floats) -> Floats:
        return self._used * (self._y - self.mean(index))

    def _products(self, columns: Floats) -> Floats:
        """The predictors' and then the dummies' products with some columns: (p + g, k)."""
        dense = [part.T @ columns for part in self._predictors.parts]
        return np.vstack([*dense, self._absorber.sums(self._rows.whole, columns)])

    def _linear(self, coefficients: Floats) -> Floats:
        """The predictors and dummies times coefficients (p + g, k): (nobs, k)."""
        *slopes, levels = np.split(coefficients, np.cumsum(self._predictors.widths))
        fits = (times(*pair) for pair in zip(self._predictors.parts, slopes, strict=True))
        return self._absorber.subtract(self._rows.whole, -levels, reduce(np.add, fits))

    def _factorise(self) -> None:
        """Form the Hessian H at the present index, with the dummies eliminated."""
        self._variances = variances = self._used * self.slope(self.mean(self.index))
        self._absorber = Absorber(
            self._rows, lambda block: variances[block.rows], ridge=self._ridge
        )

        def sums(block: Block) -> tuple[Floats, Floats]:
            roots, scaled = np.sqrt(variances[block.rows, None]), self._predictors.of_block(block)
            scaled *= roots
            gram = scaled.T @ scaled
            scaled *= roots
            return gram, self._absorber.sums(block, scaled)

        gram, by_dummy = self._rows.total(sums)
        self._on_dummies = self._absorber.solve(by_dummy, np.sqrt(gram.diagonal()))
        gram += np.diag(self._penalties[: self._width]) - self._on_dummies.T @ by_dummy
        self._root = np.linalg.cholesky(gram)

    def _solve(self, products: Floats, n_held: int = 0) -> Floats:
        """H⁻¹ times columns (p + g, k). The first dummies, of the smallest groups, may be held."""
        of_x, of_dummies = np.split(products, [self._width])
        slopes = cho_solve(
            (self._root, True), of_x - self._on_dummies.T @ of_dummies, check_finite=False
        )
        levels = self._absorber.solve(of_dummies, np.linalg.norm(of_dummies, axis=0))
        levels[:n_held] = 0
        return np.vstack([slopes, levels - self._on_dummies @ slopes])

    def _quadratic_form(self, block: Block) -> Floats:
        """x′H⁻¹x, (n,)."""
        x = self._absorber.subtract(block, self._on_dummies, self._predictors.of_block(block))
        whitened = dtrsm(1.0, self._root, x, side=1, lower=1, trans_a=1, overwrite_b=1)
        of_dummies = self._absorber.leverages(block, np.ones(len(block)))
        of_levels = self._together(of_dummies) if of_dummies else 1 / self._absorber.weight
        return np.einsum("nk,nk->n", whitened, whitened) + of_levels

    @staticmethod
    def _together(leverages: list[Floats]) -> Floats:
        """About what several effects add. Their groups may be small, so each takes a share."""
        return 1 - np.prod(1 - np.minimum(leverages, 1), axis=0)


class RidgeLogit(Ridge):
    """The logit of y (nobs,), which is 1 or 0."""

    @staticmethod
    def mean(index: Floats) -> Floats:
        """The probability at some log odds."""
        return expit(index)

    @staticmethod
    def slope(mean: Floats) -> Floats:
        """The probability's derivative by the log odds."""
        return mean * (1 - mean)

    def influence(self, pulls: Floats) -> Floats:
        """Each row's influence (nobs, k) on the sums of pulls (nobs, k) times `left_out`."""
        products = self._products(weighted(pulls, self.slope(self._left_out)))
        errors = self._used * (self._y - self._left_out)
        return weighted(self._linear(self._solve(products)), errors)

    @staticmethod
    def _together(leverages: list[Floats]) -> Floats:
        """Each effect's dummies count as if they were alone."""
        return np.sum(leverages, axis=0)


# Find the products of predictors that a model lacks.

_CLIP = 3.0  # In standard deviations, so that no outlier dominates a product.
_NEGLIGIBLE = 1e-6  # A residual.
_FALSE_DISCOVERIES = 0.05
_MOST_PRODUCTS = 40  # Or as many as there are columns.


def missed_products(columns: Floats, arm: Mask, residuals: Sequence[Floats]) -> Floats:
    """The products of two columns, alone or times an arm, that predict some models' residuals.

    Each gets a score test. Those are chosen that pass Benjamini and Hochberg's (1995) rule.

    Parameters
    ----------
    columns : (nobs, p) array
        Standardised, apart from a column of ones.

    Returns
    -------
    (nobs, any) array
        The products, standardised.
    """
    nobs, width = columns.shape
    first, second = np.triu_indices(width)
    statistics = np.max([_product_scores(columns, arm, each) for each in residuals], axis=0)
    statistics = statistics[:, first, second].ravel()
    order = np.argsort(-statistics)[: max(_MOST_PRODUCTS, width)]
    limits = _FALSE_DISCOVERIES * np.arange(1, len(order) + 1) / len(statistics)
    count = np.flatnonzero(2 * ndtr(-statistics[order]) < limits).max(initial=-1) + 1

    def product(number: int) -> Floats:
        by_arm, pair = divmod(number, len(first))
        factors = np.clip(columns[:, [first[pair], second[pair]]], -_CLIP, _CLIP)
        return factors.prod(axis=1) * (2.0 * arm - 1) ** by_arm

    return np.fromiter(each_standardised(map(product, order[:count])), (float, nobs)).T


def _product_scores(columns: Floats, arm: Mask, residuals: Floats) -> Floats:
    """|z| for each product of two columns, and then for it times ±1 by arm: (2, p, p)."""

    def sums(block: Block) -> Floats:
        # Single precision is plenty, and with the rows apart by sign each sum is a Gram matrix.
        errors, found = residuals[block.rows], np.zeros((3, width, width))
        scaled = np.clip(columns[block.rows], -_CLIP, _CLIP, dtype=np.float32)
        scaled *= np.sqrt(np.abs(errors), dtype=np.float32)[:, None]
        for side, sign in product_of((1, -1), repeat=2):
            rows = scaled[(arm[block.rows] == (side > 0)) & (sign * errors > _NEGLIGIBLE)]
            gram, squares = sign * (rows.T @ rows), np.square(rows)
            found += [gram, side * gram, squares.T @ squares]
        return found

    width = columns.shape[1]
    rows: Rows[Block] = Rows(len(columns), width=width)
    totals = rows.total(sums)
    return np.abs(totals[:2]) / np.sqrt(totals[2] + _NEGLIGIBLE)
