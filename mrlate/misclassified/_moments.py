"""The means and covariances of all moment conditions, at any rates, without the rows.

With w = α₁ for t = 0 and 1 − α₁ for t = 1, and s = 1 − α₀ − α₁, the inequalities for each level k
of the instrument are the expectations of 1(z = k) times

    T − α₀                                                          (equation 17)
    1 − T − α₁
    (T − α₀)(y − q) − (s/w)·1(T = t)·min(y − q, 0)                   (equations 19, 20 and 27)
    −(T − α₀)(y − q) + (s/w)·1(T = t)·max(y − q, 0)

The last two hold for every q, and are tightest at a quantile of the cell. So q can be kept to a
fixed list of knots. Each condition is then a combination of a few "features" out of a few hundred,
whose means and covariance are computed once, with whichever covariance estimator applies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mrlate._typing import Floats, Integers
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.linear._fixed_effects import dummies
from mrlate.linear._matrices import side_by_side
from mrlate.misclassified._gmm import IV, N_MOMENTS, Moment
from mrlate.misclassified._rates import Cells

NEGLIGIBLE = 1e-24  # A variance that is only rounding error, as y is standardised.


class Conditions(NamedTuple):
    """Moment conditions at several points: each array is indexed by point, then by condition.

    Attributes
    ----------
    fixed : (points, conditions, n_fixed) array
        The coefficients on the features that come before the hinges.
    hinge, weight : (points, conditions) array
        The position of the one hinge in a condition, and its coefficient.
    """

    fixed: Floats
    hinge: Integers
    weight: Floats


@dataclass(frozen=True)
class Moments:
    """The features: the equalities' five moments; 1 and y in each cell; then each cell's hinges.

    Attributes
    ----------
    means, cov : (features,) and (features, features) array
        The features' means, and the covariance of those.
    knots, angles : (cells, knots) and (knots,) array
        Each cell's outcomes at the quantiles ``sin(angles)²``, which crowd towards the tails.
    reported : (levels,) array
        The share reported as treated at each level of the instrument.
    pooled : (features, features) array or None
        With unequal weights, the covariance that their inequality would add if they were unrelated
        to the rows. It is a floor for the inequalities' variances. Those turn on rare rows, and a
        sample with no large weight on them would miss most of the variance; all rows inform this.
    """

    means: Floats
    cov: Floats
    knots: Floats
    angles: Floats
    reported: Floats
    pooled: Floats | None = None

    @classmethod
    def of(
        cls,
        iv: IV,
        codes: Integers,
        cells: Cells,
        equalities: list[Moment],
        cov_estimator: CovarianceEstimator,
        pooled: bool,
    ) -> "Moments":
        """Pass over the rows once. ``codes`` (nobs,) numbers each row's cell."""
        nobs = len(codes)
        clip = min(2 / (np.sqrt(nobs) * np.log(nobs)), 0.25)
        count = int(min(max(4 * nobs**0.25, 64), max(1024 // len(cells.cells), 24)))
        angles = np.linspace(np.arcsin(clip**0.5), np.arccos(clip**0.5), count)
        knots = np.array([cell.quantiles(np.sin(angles) ** 2) for cell in cells.cells])
        bins = codes * (count + 1)
        for cell, edges in enumerate(knots):
            rows = codes == cell
            bins[rows] += np.searchsorted(edges, iv.y[rows])
        features = _features(knots)
        means, cov = _feature_moments(iv, bins, features, equalities, cov_estimator)
        floor = None
        if pooled and iv.design.weights is not None:
            excess = iv.normalised_weights @ iv.normalised_weights - 1 / nobs
            if excess > 0:
                floor = excess * _unweighted_covariance(iv.y, bins, features)
        return cls(means, cov, knots, angles, cells.reported, floor)

    @property
    def n_fixed(self) -> int:
        """The number of features before the hinges."""
        return N_MOMENTS + 2 * len(self.knots)

    def conditions(self, points: Floats, equalities: Floats, nondifferential: bool) -> Conditions:
        """The given equalities; then Theorem 2.1's inequalities; then perhaps Theorem 2.2's.

        ``points`` is (points, 2), and ``equalities`` (points, equalities, 5).
        """
        alpha0, alpha1 = points.T
        levels, start = len(self.reported), equalities.shape[1]
        n_conditions = start + (6 if nondifferential else 2) * levels
        shape = len(points), n_conditions
        # Each array is filled one condition at a time, so the points run fastest in memory.
        fixed = np.zeros((n_conditions, self.n_fixed, len(points))).transpose(2, 0, 1)
        conditions = Conditions(fixed, np.zeros(shape, int, order="F"), np.zeros(shape, order="F"))
        fixed[:, :start, :N_MOMENTS] = equalities
        for level in range(levels):
            row = start + 2 * level
            no, yes = _cell_feature(level, 0), _cell_feature(level, 1)
            fixed[:, row, no] = -alpha0
            fixed[:, row, yes] = 1 - alpha0
            fixed[:, row + 1, no] = 1 - alpha1
            fixed[:, row + 1, yes] = -alpha1
        if nondifferential:
            for cell in range(2 * levels):
                self._fill(conditions, start + 2 * levels + 2 * cell, cell, alpha0, alpha1)
        return conditions

    def t_ratios(self, conditions: Conditions, floors: Floats | float = 0.0) -> Floats:
        """Each mean over its standard error, with a variance of at least its floor.

        The result is (points, conditions). It is NaN for a condition that is zero in every row, as
        when no one is treated at z = 0.
        """
        fixed = np.moveaxis(conditions.fixed, 0, -1)
        hinge, weight = conditions.hinge.T, conditions.weight.T
        size, diagonal = self.n_fixed, np.abs(np.diag(self.cov))
        means = self.means[:size] @ fixed + weight * self.means[hinge]

        def variances_under(cov: Floats) -> Floats:
            across = np.einsum("jfp,fjp->jp", fixed, cov[:size].take(hinge, axis=1))
            within = np.einsum("jfp,jfp->jp", fixed, cov[:size, :size] @ fixed)
            return within + weight * (2 * across + weight * np.abs(np.diag(cov))[hinge])

        variances = variances_under(self.cov)
        if self.pooled is not None:
            floors = np.maximum(floors, variances_under(self.pooled).T)
        noise = 1e-12 * (diagonal[:size] @ fixed**2 + weight**2 * diagonal[hinge]) + NEGLIGIBLE
        means, variances, noise = means.T, variances.T, noise.T
        vanishes = (variances < noise) & (means**2 < noise)
        return np.where(vanishes, np.nan, means / np.sqrt(np.maximum(variances, noise + floors)))

    def covariances(self, conditions: Conditions) -> Floats:
        """The covariance of the conditions' means, (points, conditions, conditions)."""
        fixed, hinge, weight = conditions
        size = self.n_fixed
        across = (weight[..., None] * self.cov[hinge, :size]) @ fixed.swapaxes(1, 2)
        hinges = self.cov[hinge[:, :, None], hinge[:, None]] * weight[:, :, None] * weight[:, None]
        within = fixed @ self.cov[:size, :size] @ fixed.swapaxes(1, 2)
        return within + across + across.swapaxes(1, 2) + hinges

    def _fill(
        self, conditions: Conditions, row: int, cell: int, alpha0: Floats, alpha1: Floats
    ) -> None:
        """Write a cell's lower and upper inequality."""
        level, t = divmod(cell, 2)
        reported, count = self.reported[level], len(self.angles)
        signal = 1 - alpha0 - alpha1
        w, size = (1 - alpha1, reported) if t else (alpha1, 1 - reported)
        # The paper's r: the share of the cell that is truly treated.
        mixing = np.clip(w * (reported - alpha0) / (signal * max(size, 1e-200)), 0, 1)
        nearest = (np.arcsin(np.sqrt(mixing)) - self.angles[0]) / (self.angles[1] - self.angles[0])
        lower = np.clip(np.rint(nearest), 0, count - 1).astype(int)
        # Where a cell holds one true group alone, its inequalities say nothing.
        informative = (alpha0 if t else alpha1) > 0
        ratio = signal / np.where(informative, w, np.inf)
        for upper, knot in enumerate((lower, count - 1 - lower)):
            for report in (0, 1):
                slope = informative * (report - alpha0)
                if upper:  # max(y − q, 0) is y − q less the hinge.
                    slope = (report == t) * ratio - slope
                column = _cell_feature(level, report)
                conditions.fixed[:, row + upper, column] = -self.knots[cell, knot] * slope
                conditions.fixed[:, row + upper, column + 1] = slope
            conditions.hinge[:, row + upper] = self.n_fixed + cell * count + knot
            conditions.weight[:, row + upper] = -ratio


def _cell_feature(level: int, report: int) -> int:
    """The position of the feature that is 1 in a cell. The one that is y there comes next."""
    return N_MOMENTS + 4 * level + 2 * report


def _features(knots: Floats) -> tuple[Floats, Floats]:
    """Each feature's intercept and slope in y in each bin between two knots, (bins, features)."""
    cells, count = knots.shape
    members = np.kron(np.eye(cells), np.ones((count + 1, 1)))
    below = np.kron(np.eye(cells), np.triu(np.ones((count + 1, count))))
    intercepts = np.hstack([np.kron(members, [1, 0]), -knots.ravel() * below])
    return intercepts, np.hstack([np.kron(members, [0, 1]), below])


def _unweighted_covariance(y: Floats, bins: Integers, features: tuple[Floats, Floats]) -> Floats:
    """The covariance of one row's features, after zeros for the equalities' moments."""
    intercepts, slopes = features
    mass, first, second = (np.bincount(bins, y**k, len(slopes))[:, None] / len(y) for k in range(3))
    totals = mass * intercepts + first * slopes
    times_y = first * intercepts + second * slopes
    means = totals.sum(axis=0)
    cov = intercepts.T @ totals + slopes.T @ times_y - np.outer(means, means)
    return np.pad(cov, (N_MOMENTS, 0))


def _feature_moments(
    iv: IV,
    bins: Integers,
    features: tuple[Floats, Floats],
    equalities: list[Moment],
    cov_estimator: CovarianceEstimator,
) -> tuple[Floats, Floats]:
    """The features' means and covariance, allowing for the error in the controls' coefficients.

    ``bins`` (nobs,) numbers each row's bin. The results are as `Moments` holds them.
    """
    intercepts, slopes = features
    weights, nobs = iv.normalised_weights, len(bins)
    members = sparse.csr_array((weights, bins, np.arange(nobs + 1)), shape=(nobs, len(slopes)))
    means = (np.ones(nobs) @ members) @ intercepts + (iv.y @ members) @ slopes
    scores, loadings = [members, members * iv.y[:, None]], [intercepts, slopes]
    if iv.design.fixed_effects:
        matrix = dummies(iv.design.fixed_effects)
        gram = matrix.T @ (matrix * weights[:, None])
        gram += sparse.dia_array((1e-10 * gram.diagonal() + 1e-20 / nobs, 0), gram.shape)
        across = (matrix.T @ members).toarray() - np.outer(weights @ matrix, members.sum(axis=0))
        scores.append(matrix * (weights * iv.residual)[:, None])
        loadings.append(-splu(gram.tocsc(), "MMD_AT_PLUS_A", 0).solve(across) @ slopes)
    basis = iv.residualizer.basis()
    basis /= np.sqrt(weights @ basis**2)
    dense = [weights, iv.theta.influence, basis * (weights * iv.residual)[:, None]]
    loadings += [
        -means[None],
        (iv.fitted_t @ members)[None] @ slopes,
        -(basis.T @ members) @ slopes,
    ]
    # The equalities' moments go first, and bring their own influence values.
    combined = np.pad(np.vstack(loadings), [(0, len(equalities)), (N_MOMENTS, 0)])
    combined[len(combined) - len(equalities) :, : len(equalities)] = np.eye(len(equalities))
    dense += [moment.influence for moment in equalities]
    cov = cov_estimator.combined_covariance(
        sparse.csr_array(sparse.hstack(scores, format="csr")), side_by_side(dense, nobs), combined
    )
    leading = [moment.value for moment in equalities] if equalities else np.zeros(N_MOMENTS)
    return np.concatenate([leading, means]), cov
