"""Penalised regressions, which predict a treatment or its being known."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import expit, ndtri

from mrlate._errors import EstimationError
from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._absorb import Absorber
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import dots, lengths, weighted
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


# A ridge logit on dense predictors and fixed effects, whose dummies are never formed.
#
# In shapes, p is the number of predictors and g that of the dummies.

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-10  # Of the Newton decrement, which is a squared distance in standard errors.
_FAST = 0.15  # While the decrement falls by this factor, the old Hessian will do.


class Predictors(NamedTuple):
    """What a logit may use, with the penalty λ in the term λβ²/2 of each coefficient.

    Attributes
    ----------
    columns : (nobs, p) array
        With a column of ones among them.
    penalties : (p,) array
    groups : list of Groups
        Each gives a dummy for each of its groups, whose penalty is ``dummy_penalty``.
    """

    columns: Floats
    penalties: Floats
    groups: Sequence[Groups] = ()
    dummy_penalty: float = 0.0

    def joined(self, columns: Floats, penalty: float) -> "Predictors":
        """These, and some more columns (nobs, m) with one penalty."""
        if not columns.shape[1]:
            return self
        penalties = np.append(self.penalties, np.full(columns.shape[1], penalty))
        return self._replace(columns=np.hstack([self.columns, columns]), penalties=penalties)


class RidgeLogit:
    """The logit of y (nobs,), fitted by Newton's method on the rows that are ``used``.

    Attributes
    ----------
    index : (nobs,) array
        The log odds in every row, used or not.
    """

    def __init__(self, predictors: Predictors, y: Floats, used: Mask) -> None:
        self._x, self._y, self._used = predictors.columns, np.where(used, y, 0), used
        nobs, self._width = self._x.shape
        effects = [FixedEffect(groups, np.empty((nobs, 0))) for groups in predictors.groups]
        self._rows: Rows[Block] = Rows(nobs, fixed_effects=effects, width=self._width)
        # Without effects, the absorber's one level is a free intercept.
        self._ridge = predictors.dummy_penalty if effects else 0.0
        n_levels = sum(effect.width for effect in effects) or 1
        self._penalties = np.append(predictors.penalties, np.full(n_levels, self._ridge))
        self.index = np.zeros(nobs)
        self._maximise()

    @property
    def probability(self) -> Floats:
        """The fitted probabilities, (nobs,)."""
        return expit(self.index)

    def left_out(self) -> Floats:
        """Each row's probability from a fit without it, by one Newton step: (nobs,)."""
        self._factorise()
        quadratic = self._rows.stacked(self._quadratic_form)
        leverage = np.minimum(self._variances * quadratic, 0.99)
        return expit(self.index - self._residuals(self.index) * quadratic / (1 - leverage))

    def sensitivity(self, slopes: Floats) -> Floats:
        """How far each row's residual moves Σ slopes·index, for slopes (nobs, k): x′H⁻¹a."""
        return self._linear(self._solve(self._products(slopes)))

    def _maximise(self) -> None:
        coefficients, last = np.zeros((len(self._penalties), 1)), np.inf
        self._factorise()
        for _ in range(_MAX_ITERATIONS):
            gradient = self._products(self._residuals(self.index)[:, None])
            gradient -= self._penalties[:, None] * coefficients
            step = self._solve(gradient)
            if np.vdot(step, gradient) > _FAST * last:
                self._factorise()
                step = self._solve(gradient)
            last = float(np.vdot(step, gradient))
            if last < _TOLERANCE:
                return
            change = self._linear(step)[:, 0]
            length = self._step_length(change, coefficients[:, 0], step[:, 0])
            coefficients += length * step
            self.index += length * change
        raise EstimationError(
            "A logit did not converge. Look for extreme values in the outcome and the predictors."
        )

    def _step_length(self, change: Floats, coefficients: Floats, step: Floats) -> float:
        """Halve the step until it does not overshoot by much."""

        def slope(length: float) -> float:
            of_fit = dots(self._residuals(self.index + length * change), change)
            return float(of_fit - (self._penalties * step) @ (coefficients + length * step))

        length, at_start = 1.0, slope(0)
        while slope(length) < -at_start / 2 and length > 1e-6:
            length /= 2
        return length

    def _residuals(self, index: Floats) -> Floats:
        return self._used * (self._y - expit(index))

    def _products(self, columns: Floats) -> Floats:
        """The predictors' and then the dummies' products with some columns: (p + g, k)."""
        return np.vstack([self._x.T @ columns, self._absorber.sums(self._rows.whole, columns)])

    def _linear(self, coefficients: Floats) -> Floats:
        """The predictors and dummies times coefficients (p + g, k): (nobs, k)."""
        slopes, levels = np.split(coefficients, [self._width])
        return self._absorber.subtract(self._rows.whole, -levels, self._x @ slopes)

    def _factorise(self) -> None:
        """Form the Hessian H at the present index, with the dummies eliminated."""
        probability = self.probability
        self._variances = variances = self._used * probability * (1 - probability)
        self._absorber = Absorber(
            self._rows, lambda block: variances[block.rows], ridge=self._ridge
        )

        def sums(block: Block) -> tuple[Floats, Floats]:
            roots = np.sqrt(variances[block.rows])
            scaled = weighted(self._x[block.rows], roots)
            gram = scaled.T @ scaled
            scaled *= roots[:, None]
            return gram, self._absorber.sums(block, scaled)

        gram, by_dummy = self._rows.total(sums)
        self._on_dummies = self._absorber.solve(by_dummy, np.sqrt(gram.diagonal()))
        gram += np.diag(self._penalties[: self._width]) - self._on_dummies.T @ by_dummy
        self._root = np.linalg.cholesky(gram)

    def _solve(self, products: Floats) -> Floats:
        """H⁻¹ times columns (p + g, k)."""
        of_x, of_dummies = np.split(products, [self._width])
        slopes = cho_solve((self._root, True), of_x - self._on_dummies.T @ of_dummies)
        levels = self._absorber.solve(of_dummies, np.linalg.norm(of_dummies, axis=0))
        return np.vstack([slopes, levels - self._on_dummies @ slopes])

    def _quadratic_form(self, block: Block) -> Floats:
        """x′H⁻¹x, (n,). With several effects, each one's dummies count as if they were alone."""
        x = self._absorber.subtract(block, self._on_dummies, np.array(self._x[block.rows]))
        whitened = solve_triangular(self._root, x.T, lower=True, check_finite=False)
        of_dummies = self._absorber.leverages(block, np.ones(len(block)))
        of_levels = sum(of_dummies) if of_dummies else 1 / self._absorber.weight
        return dots(whitened, whitened) + of_levels
