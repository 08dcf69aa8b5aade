"""The means and covariances of all moment conditions, at any rates, without the rows.

With w = α₁ for t = 0 and 1 − α₁ for t = 1, and s = 1 − α₀ − α₁, the inequalities for each level k
of the instrument are the expectations of 1(z = k) times

    T − α₀                                                          (equation 17)
    1 − T − α₁
    (T − α₀)(y − q) − (s/w)·1(T = t)·min(y − q, 0)                   (equations 19, 20 and 27)
    −(T − α₀)(y − q) + (s/w)·1(T = t)·max(y − q, 0)

The last two hold for every q, and are tightest at a quantile of the cell. So q can be kept to a
fixed list of knots. Each condition is then a combination of five "features" out of a few hundred,
whose means and covariance are computed once, under whichever covariance rule applies.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mrlate._typing import Floats, Integers
from mrlate.design._columns import side_by_side
from mrlate.design._effects import dummies
from mrlate.inference._inference import Inference
from mrlate.misclassified import _equalities
from mrlate.misclassified._cells import Cells
from mrlate.misclassified._iv import IV, Moment


@dataclass(frozen=True)
class Terms:
    """Conditions as (points, conditions, 5) arrays of features' positions and coefficients."""

    positions: Integers
    loadings: Floats


@dataclass(frozen=True)
class Moments:
    """The features: the equalities' five moments, then 1, y and each hinge within each cell.

    Attributes
    ----------
    knots : array
        Each cell's outcomes at the quantiles ``sin(angles)²``, which crowd towards the tails.
    """

    means: Floats
    cov: Floats
    knots: Floats
    angles: Floats
    reported: Floats

    @classmethod
    def of(
        cls, iv: IV, codes: Integers, cells: Cells, equalities: list[Moment], inference: Inference
    ) -> "Moments":
        """Pass over the rows once. ``codes`` numbers each row's cell."""
        nobs = len(codes)
        clip = min(2 / (np.sqrt(nobs) * np.log(nobs)), 0.25)
        count = int(min(max(4 * nobs**0.25, 64), max(1024 // len(cells.cells), 24)))
        angles = np.linspace(np.arcsin(clip**0.5), np.arccos(clip**0.5), count)
        knots = np.array([cell.quantiles(np.sin(angles) ** 2) for cell in cells.cells])
        bins = codes * (count + 1)
        for cell, edges in enumerate(knots):
            rows = codes == cell
            bins[rows] += np.searchsorted(edges, iv.y[rows])
        means, cov = _feature_moments(iv, bins, _features(knots), equalities, inference)
        return cls(means, cov, knots, angles, cells.reported)

    def equalities(self, identify: str, rates: str, alpha0: Floats, alpha1: Floats) -> Terms:
        """The model's equalities."""
        loadings = _equalities.loadings(identify, rates, alpha0, alpha1)
        return Terms(np.broadcast_to(np.arange(5), loadings.shape), loadings)

    def first_stage(self, alpha0: Floats, alpha1: Floats) -> Terms:
        """The inequalities of Theorem 2.1: for each level, α₀ ≤ p and then α₁ ≤ 1 − p."""
        loadings = np.zeros((len(alpha0), len(self.reported), 2, 5))
        rows = [[-alpha0, 1 - alpha0], [1 - alpha1, -alpha1]]
        loadings[..., [0, 2]] = np.moveaxis(rows, -1, 0)[:, None]
        return self._terms(0, loadings)

    def nondifferential(self, alpha0: Floats, alpha1: Floats) -> Terms:
        """The inequalities of Theorem 2.2: for each level and report, the lower then the upper."""
        alpha0, alpha1 = alpha0[:, None], alpha1[:, None]
        signal, step = 1 - alpha0 - alpha1, self.angles[1] - self.angles[0]
        levels, count = np.arange(len(self.reported)), len(self.angles)
        hinges = np.empty((len(alpha0), len(levels), 4), dtype=int)
        loadings = np.zeros((*hinges.shape, 5))
        for t, share, size in ((0, alpha1, 1 - self.reported), (1, 1 - alpha1, self.reported)):
            mixing = share * (self.reported - alpha0) / (signal * np.maximum(size, 1e-300))
            nearest = np.rint((np.arcsin(np.clip(mixing, 0, 1) ** 0.5) - self.angles[0]) / step)
            lower = np.clip(nearest, 0, count - 1).astype(int)
            # Where a cell holds one true group alone, its inequalities say nothing.
            informative = (alpha1 if t == 0 else alpha0) > 0
            ratio = signal / np.where(share > 0, share, np.inf)
            for upper, knot in enumerate((lower, count - 1 - lower)):
                q, sign = self.knots[2 * levels + t, knot], informative * (1 - 2 * upper)
                # max(y − q, 0) is y − q less the hinge.
                no, yes = -alpha0 - upper * (t == 0) * ratio, 1 - alpha0 - upper * (t == 1) * ratio
                row = (-q * no * sign, no * sign, -q * yes * sign, yes * sign, -ratio * informative)
                loadings[:, :, 2 * t + upper] = np.stack(np.broadcast_arrays(*row), axis=-1)
                hinges[:, :, 2 * t + upper] = t * (count + 2) + 2 + knot
        return self._terms(hinges, loadings)

    def mean(self, terms: Terms) -> Floats:
        """Each condition's sample mean."""
        return np.einsum("...f,...f", self.means[terms.positions], terms.loadings)

    def covariance(self, first: Terms, second: Terms) -> Floats:
        """The covariance of the means of two conditions, for all pairs that broadcast."""
        pairs = first.positions[..., :, None] * len(self.means) + second.positions[..., None, :]
        halves = np.einsum("...fg,...g->...f", self.cov.ravel().take(pairs), second.loadings)
        return np.einsum("...f,...f", halves, first.loadings)

    def _terms(self, hinges: Integers | int, loadings: Floats) -> Terms:
        """Conditions on 1 and y in a level's two cells, and on one hinge."""
        width = len(self.angles) + 2
        positions = np.empty(loadings.shape, dtype=int)
        positions[..., :4], positions[..., 4] = [0, 1, width, width + 1], hinges
        positions += 5 + 2 * width * np.arange(len(self.reported))[:, None, None]
        shape = len(loadings), loadings.shape[1] * loadings.shape[2], 5
        return Terms(positions.reshape(shape), loadings.reshape(shape))


def _features(knots: Floats) -> tuple[Floats, Floats]:
    """Each feature's intercept and its slope in y, in each bin between two knots."""
    cells, count = knots.shape
    intercepts, slopes = np.zeros((2, cells, count + 1, cells, count + 2))
    below = np.triu(np.ones((count + 1, count)))
    for cell, edges in enumerate(knots):
        intercepts[cell, :, cell, 0], slopes[cell, :, cell, 1] = 1, 1
        intercepts[cell, :, cell, 2:], slopes[cell, :, cell, 2:] = -edges * below, below
    shape = cells * (count + 1), cells * (count + 2)
    return intercepts.reshape(shape), slopes.reshape(shape)


def _feature_moments(
    iv: IV,
    bins: Integers,
    features: tuple[Floats, Floats],
    equalities: list[Moment],
    inference: Inference,
) -> tuple[Floats, Floats]:
    """The features' means and covariance, allowing for the error in the controls' coefficients."""
    (intercepts, slopes), shares, nobs = features, iv.shares, len(bins)
    members = sparse.csr_array((shares, bins, np.arange(nobs + 1)), shape=(nobs, len(slopes)))
    means = (np.ones(nobs) @ members) @ intercepts + (iv.y @ members) @ slopes
    scores, loadings = [members, members * iv.y[:, None]], [intercepts, slopes]
    if iv.design.effects:
        matrix = dummies(iv.design.effects)
        gram = matrix.T @ (matrix * shares[:, None])
        gram += sparse.diags_array(1e-10 * gram.diagonal() + 1e-20 / nobs)
        across = (matrix.T @ members).toarray() - np.outer(shares @ matrix, members.sum(axis=0))
        scores.append(matrix * (shares * iv.error)[:, None])
        loadings.append(-splu(gram.tocsc(), "MMD_AT_PLUS_A", 0).solve(across) @ slopes)
    basis = iv.projection.basis()
    basis /= np.sqrt(shares @ basis**2)
    dense = [shares, iv.theta.influence, basis * (shares * iv.error)[:, None]]
    loadings += [
        -means[None],
        (iv.fitted_t @ members)[None] @ slopes,
        -(basis.T @ members) @ slopes,
    ]
    # The equalities' moments go first, and bring their own influence values.
    combined = np.pad(np.vstack(loadings), [(0, len(equalities)), (5, 0)])
    combined[len(combined) - len(equalities) :, : len(equalities)] = np.eye(len(equalities))
    dense += [moment.influence for moment in equalities]
    cov = inference.combined_covariance(
        sparse.csr_array(sparse.hstack(scores, format="csr")), side_by_side(dense, nobs), combined
    )
    return np.concatenate([[moment.value for moment in equalities] or np.zeros(5), means]), cov
