"""A test of the effect, and its inversion, that do not rely on a strong instrument.

Each instrument moves its own compliers, whose untreated mean is λ. Under ρ = ρ₀, that instrument
has no coefficient in either Y·Ta − (λ + ρ₀)·Ta or Y·Tb − λ·Tb. The statistic is the smallest Wald
statistic for that over all λ, one for each instrument: the continuously updated GMM objective.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._inversion import LINE, Pieces, accepted
from mrlate.inference._linear import with_errors
from mrlate.late._adjust import Adjustment
from mrlate.late._equations import products
from mrlate.late._estimator import refitted
from mrlate.late._stage import Stage
from mrlate.linear._iv import Equation, LinearSystem

_ANGLES = np.arctan(LINE[np.abs(LINE) <= 100])
_SCATTERED = 300  # Points among which one more start is chosen, for when all instruments are weak.


def reduced_forms(stage: Stage, cov_estimator: CovarianceEstimator, adjust: bool) -> Estimate:
    """The instruments' coefficients for Y·Ta, Y·Tb, Ta and Tb, with their joint covariance."""
    system = _system(stage, adjust)
    if adjust and cov_estimator.resamples:
        return refitted(
            system.values, partial(_refit, stage.instruments), stage.design, cov_estimator
        )
    return with_errors(system, cov_estimator, stage.design.absorbed_parameters)


def _system(stage: Stage, adjust: bool) -> LinearSystem:
    residualized = stage.residualized.joined(Adjustment(stage).products if adjust else products())
    return LinearSystem(residualized, [Equation(("y_ta", "y_tb", "ta", "tb"), "z", "z")])


def _refit(instruments: tuple[str, ...], stage: Stage) -> Floats:
    if stage.instruments != instruments:
        raise EstimationError("The draw lacks an instrument.")
    return _system(stage, adjust=True).values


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
        variances = np.einsum("jmjm->jm", self._covariance(self._loadings(self.centres[:, None])))
        self.spreads = np.sqrt((variances * stages**2).sum(axis=1)) / strength
        if np.isnan(self.spreads).any() or reduced.wald()[1] < 2 * count:
            raise EstimationError(
                "The Anderson-Rubin test needs a covariance of full rank for twice as many "
                "moments as instruments. There are too few clusters or draws, or a perfect fit."
            )
        self.spreads = np.maximum(self.spreads, 1e-6 * self.spreads.max())
        own = np.arange(4 * count).reshape(4, count).T
        self._singles = [AndersonRubin(reduced[each]) for each in own] if count > 1 else []

    def restrictions(self, conservative: bool) -> int:
        """The degrees of freedom: the moments, less one for each λ unless it is projected out."""
        return self.count * (1 + conservative)

    def statistic(self, effect: float) -> float:
        """The objective's global minimum over the λs."""
        if self.count == 1:
            return self._search(effect)[0]
        # Each instrument's own best λ is close to the joint one, unless they are much correlated.
        own = np.array([single._search(effect)[1] for single in self._singles])
        widths = np.array([single.spreads.min() for single in self._singles])
        starts = own, self.centres[1], self.centres[0] - effect
        centres = np.array([single.centres[1] for single in self._singles])
        return self._descend(effect, centres, widths, np.broadcast_arrays(*starts))

    def invert(self, critical: float) -> Pieces:
        """The effects whose statistic is at most the critical value, as intervals."""
        centre, spread = self.centres[0] - self.centres[1], self._effect_spread()
        return accepted(lambda at: self.statistic(centre + spread * at) - critical, centre, spread)

    def least(self) -> float:
        """The smallest statistic over all effects, which tests the overidentifying restrictions."""
        centre, spread = self.centres[0] - self.centres[1], self._effect_spread()

        def at(angle: float) -> float:
            return self.statistic(centre + 3 * spread * np.tan(angle))

        angles, step = np.linspace(-np.pi / 2, np.pi / 2, 13, endpoint=False, retstep=True)
        value, best = min((at(angle), angle) for angle in angles + step / 2)
        found = minimize_scalar(at, bounds=(best - step, best + step), options={"xatol": 1e-4})
        return max(min(value, float(found.fun)), 0.0)

    def _search(self, effect: float) -> tuple[float, float]:
        """The least value for one instrument, and the λ at which it is taken."""

        def objective(means: Floats) -> Floats:
            return self._objective(
                self._loadings(np.stack([means + effect, means], -1)[..., None])
            )[0]

        around = self.centres - [effect, 0]
        points = np.unique(around[:, None] + self.spreads[:, None] * LINE)
        values = objective(points)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        dips = dips[np.argsort(values[dips])[:3]]
        low, high = points[np.maximum(dips - 1, 0)], points[np.minimum(dips + 1, len(points) - 1)]
        best = float(values.min()), float(points[values.argmin()])
        for _ in range(6):  # Zoom in on the deepest dips, eight times closer in each round.
            points = np.linspace(low, high, 17)
            values = objective(points)
            best = min(best, (float(values.min()), float(points.flat[values.argmin()])))
            centre = np.take_along_axis(points, values.argmin(axis=0)[None], axis=0)[0]
            low, high = centre - (high - low) / 16, centre + (high - low) / 16
        return best

    def _descend(self, effect: float, centres: Floats, widths: Floats, starts: Any) -> float:
        """The least minimum found. Each λ is centre + width·tan(angle), and can pass infinity."""
        means = np.stack([centres + effect, centres])

        def loadings(cos: Floats, sin: Floats) -> Floats:
            cos, sin = cos[..., None, :], sin[..., None, :]
            return np.stack(np.broadcast_arrays(cos, -means * cos - widths * sin), axis=-3)

        def objective(angles: Floats) -> tuple[float, Floats]:
            cos, sin = np.cos(angles), np.sin(angles)
            at = loadings(cos, sin)
            value, pulls = self._objective(at)
            restricted = self.coefficients - np.einsum("ajmbkn,bkn->ajm", self.cov, at * pulls)
            return float(value), 2 * (loadings(-sin, cos) * pulls * restricted).sum(axis=(0, 1))

        def from_here(angles: Floats) -> Any:
            return minimize(objective, angles, jac=True, method="L-BFGS-B", tol=1e-10)

        angles = [np.arctan((start - centres) / widths) for start in starts]
        tried = np.pi * np.random.default_rng(0).random((_SCATTERED, self.count))
        angles.append(tried[self._objective(loadings(np.cos(tried), np.sin(tried)))[0].argmin()])
        best = min(map(from_here, angles), key=lambda each: each.fun)
        # An instrument with a weak first stage of its own may have its best λ far from any start.
        for own in np.eye(self.count, dtype=bool):
            tried = np.where(own, _ANGLES[:, None], best.x)
            values = self._objective(loadings(np.cos(tried), np.sin(tried)))[0]
            if values.min() < best.fun - 1e-6:
                best = from_here(tried[values.argmin()])
        return float(best.fun)

    def _effect_spread(self) -> float:
        stages = self.coefficients[1]
        gradient = stages / (stages**2).sum(axis=1, keepdims=True) * [[1], [-1]]
        covariance = self._covariance(self._loadings(self.centres[:, None]))
        variance = np.einsum("jm,jmkn,kn", gradient, covariance, gradient)
        return float(max(np.sqrt(max(variance, 0)), 1e-6 * self.spreads.max()))

    def _loadings(self, means: Floats) -> Floats:
        """What multiplies the coefficients in the moments, at means by side and instrument."""
        means = np.broadcast_to(means, (*means.shape[:-1], self.count))
        return np.stack([np.ones_like(means), -means], axis=-3)

    def _covariance(self, loadings: Floats) -> Floats:
        return np.einsum("...ajm,ajmbkn,...bkn->...jmkn", loadings, self.cov, loadings)

    def _objective(self, loadings: Floats) -> tuple[Floats, Floats]:
        """The Wald statistic, and the moments times their inverse covariance."""
        shape = (*loadings.shape[:-3], 2 * self.count)
        moments = (loadings * self.coefficients).sum(axis=-3).reshape(shape)
        covariance = self._covariance(loadings).reshape(*shape, shape[-1])
        # The clip guards the directions in which the moments have no variance: with nothing
        # missing and λ far out, the two equations cancel.
        scale = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 1e-300))
        roots, vectors = np.linalg.eigh(covariance / (scale[..., None] * scale[..., None, :]))
        scores = np.einsum("...i,...ij->...j", moments / scale, vectors)
        scaled = scores / np.maximum(roots, 1e-13)
        pulls = np.einsum("...ij,...j->...i", vectors, scaled) / scale
        return (scores * scaled).sum(axis=-1), pulls.reshape(*shape[:-1], 2, self.count)
