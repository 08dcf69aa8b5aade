"""A test of the effect, and its inversion, that do not rely on a strong instrument.

Under ρ = ρ₀ there is a λ at which Z has no coefficient in either Y·Ta − (λ + ρ₀)·Ta or
Y·Tb − λ·Tb. The statistic is the smallest Wald statistic for that, over all λ: the continuously
updated GMM objective, with λ concentrated out.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate, critical_value
from mrlate.inference._inference import Inference
from mrlate.late._equations import Workspace, products

# A grid for the whole real line, dense near zero, in units of a standard error.
_FAR = 10.0 ** np.arange(2, 9)
_LINE = np.sort(np.concatenate([-_FAR, np.tan(np.linspace(-1.55, 1.55, 41)), _FAR]))


def reduced_forms(design: Design, inference: Inference) -> Estimate:
    """The instruments' coefficients for Y·Ta, Y·Tb, Ta and Tb, with their joint covariance."""
    space = Workspace.of(design, *products(design, design.outcome.values))
    return space.estimate(space.on_instruments([*space.extra, 0, 1]), inference)


class AndersonRubin:
    """The statistic, as a function of the hypothesised effect."""

    def __init__(self, reduced: Estimate) -> None:
        self.count = count = len(reduced.values) // 4
        self.df = reduced.df
        self.coefficients = reduced.values.reshape(2, 2, count)  # (Y·Tj or Tj, side, instrument)
        self.cov = reduced.cov.reshape((2, 2, count) * 2)
        products, stages = self.coefficients
        # Where each equation's own statistic is small, and over what range: these place the grids.
        strength = (stages**2).sum(axis=1)
        self.centres = (products * stages).sum(axis=1) / strength
        variances = np.einsum("jmjm->jm", self._covariance(self.centres))
        self.spreads = np.sqrt((variances * stages**2).sum(axis=1)) / strength
        if np.isnan(self.spreads).any() or reduced.wald()[1] < 2 * count:
            raise EstimationError(
                "The Anderson-Rubin test needs a covariance of full rank for twice as many "
                "moments as instruments. There are too few clusters or draws, or a perfect fit."
            )
        self.spreads = np.maximum(self.spreads, 1e-6 * self.spreads.max())

    def restrictions(self, conservative: bool) -> int:
        """The degrees of freedom: the moments, less one for λ unless it is projected out."""
        return 2 * self.count - (not conservative)

    def statistic(self, effect: float) -> float:
        """The objective's global minimum over λ."""
        around = self.centres - [effect, 0]
        grid = np.unique(around[:, None] + self.spreads[:, None] * _LINE)
        values = self._objective(effect, grid)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:3]]
        low, high = grid[np.maximum(dips - 1, 0)], grid[np.minimum(dips + 1, len(grid) - 1)]
        best = values.min()
        for _ in range(6):  # Zoom in on the deepest dips, eight times closer in each round.
            points = np.linspace(low, high, 17)
            values = self._objective(effect, points)
            best, step = min(best, values.min()), (high - low) / 16
            centre = np.take_along_axis(points, values.argmin(axis=0)[None], axis=0)[0]
            low, high = centre - step, centre + step
        return float(best)

    def invert(self, level: float, conservative: bool) -> tuple[tuple[float, float], ...]:
        """The effects that the test does not reject, as intervals."""
        critical = critical_value(level, self.restrictions(conservative), self.df)
        centre, spread = self.centres[0] - self.centres[1], self._effect_spread()

        def excess(distance: float) -> float:
            return self.statistic(centre + spread * distance) - critical

        known = {float(distance): excess(distance) for distance in _LINE}
        # A narrow piece, or a narrow gap, can hide between grid points around a turning point.
        for left, middle, right in zip(_LINE, _LINE[1:], _LINE[2:], strict=False):
            sign = np.sign(known[middle])
            if sign * known[middle] < min(sign * known[left], sign * known[right]) - 1e-6:
                turn = minimize_scalar(
                    lambda at, sign=sign: sign * excess(at), bounds=(left, right), method="bounded"
                )
                known[float(turn.x)] = sign * turn.fun
        points = sorted(known)
        ends = [-np.inf] if known[points[0]] <= 0 else []
        for left, right in pairwise(points):
            if (known[left] <= 0) != (known[right] <= 0):
                ends.append(float(centre + spread * brentq(excess, left, right, xtol=1e-10)))
        ends += [np.inf] * (len(ends) % 2)
        return tuple(zip(ends[::2], ends[1::2], strict=True))

    def _effect_spread(self) -> float:
        stages = self.coefficients[1]
        gradient = stages / (stages**2).sum(axis=1, keepdims=True) * [[1], [-1]]
        variance = np.einsum("jm,jmkn,kn", gradient, self._covariance(self.centres), gradient)
        return float(max(np.sqrt(max(variance, 0)), 1e-6 * self.spreads.max()))

    def _covariance(self, means: Floats) -> Floats:
        """The covariance of the moments at (λa, λb), or at each pair in an array of them."""
        loadings = np.stack([np.ones_like(means), -means], axis=-2)
        return np.einsum("...aj,ajmbkn,...bk->...jmkn", loadings, self.cov, loadings)

    def _objective(self, effect: float, untreated_means: Floats) -> Floats:
        means = np.stack([untreated_means + effect, untreated_means], axis=-1)
        shape = (*untreated_means.shape, 2 * self.count)
        moments = (self.coefficients[0] - means[..., None] * self.coefficients[1]).reshape(shape)
        covariance = self._covariance(means).reshape(*shape, shape[-1])
        # The clip guards the directions in which the moments have no variance: with nothing
        # missing and λ far out, the two equations cancel.
        scale = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 1e-300))
        roots, vectors = np.linalg.eigh(covariance / (scale[..., None] * scale[..., None, :]))
        scores = np.einsum("...i,...ij->...j", moments / scale, vectors)
        return (scores**2 / np.maximum(roots, 1e-13)).sum(axis=-1)
