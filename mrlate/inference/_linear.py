"""Linear moments: several 2SLS equations on shared controls, as one stacked system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrlate._typing import Floats
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._products import VANISHED, Products, resampled_products
from mrlate.linear._projection import Projection, cross_product, lengths, row_blocks

WEAK_F = 10.0


class Equation(NamedTuple):
    """The positions of an equation's columns. It is OLS if the regressors instrument themselves."""

    outcome: int
    regressors: Sequence[int]
    instruments: Sequence[int]


class Solution(NamedTuple):
    """An equation's coefficients, and the matrix that turns its moments into their errors."""

    coefficients: Floats
    sensitivity: Floats


def solve(gram: Floats, equation: Equation) -> Solution:
    """2SLS from the cross-product of unit-length columns, or from a stack of cross-products.

    Coefficients that the instruments do not identify are NaN.
    """
    rows = gram[..., equation.instruments, :]
    first_stage = _inverse(rows[..., equation.instruments]) @ rows[..., equation.regressors]
    fitted = first_stage.swapaxes(-1, -2)
    strength = fitted @ rows[..., equation.regressors]
    roots = np.linalg.eigvalsh(strength)
    identified = (roots[..., 0] > np.maximum(1e-20, 1e-13 * roots[..., -1]))[..., None, None]
    safe = np.where(identified, strength, np.eye(len(equation.regressors)))
    sensitivity = np.where(identified, np.linalg.solve(safe, fitted), np.nan)
    return Solution((sensitivity @ rows[..., [equation.outcome]])[..., 0], sensitivity)


def f_statistic(first_stage: Estimate) -> float:
    """The Wald statistic per instrument; NaN if there are too few clusters to test them all."""
    stat, rank = first_stage.wald()
    return stat / rank if rank == len(first_stage.values) else np.nan


def weakness(stages: Sequence[Estimate], classical: Sequence[Estimate]) -> str:
    """Why the instruments count as weak, if they do, given first stages under two covariances.

    A robust F explodes when an instrument singles out a few rows, which it then fits exactly.
    """
    own, plain = (np.min([f_statistic(stage) for stage in some]) for some in (stages, classical))
    if own < WEAK_F:
        return f"The instrument is weak: a first-stage F is {own:.1f}, below {WEAK_F:g}."
    if plain < WEAK_F / 2:
        return (
            f"The instrument may be weak: a first-stage F is only {plain:.1f} with unadjusted "
            "errors, so the one reported may rest on a few rows."
        )
    return ""


def _inverse(gram: Floats) -> Floats:
    """An inverse that passes over the directions in which a draw has no variation."""
    roots, vectors = np.linalg.eigh(gram)
    reciprocals = 1 / np.where(roots > VANISHED, roots, np.inf)
    return (vectors * reciprocals[..., None, :]) @ vectors.swapaxes(-1, -2)


class LinearSystem:
    """Equations in columns that are already net of the controls and effects.

    Parameters
    ----------
    net : array
        Residuals from ``projection``. They are rescaled in place.

    Attributes
    ----------
    values : array
        The coefficients of all equations, end to end.
    """

    def __init__(self, net: Floats, equations: Sequence[Equation], projection: Projection) -> None:
        self.equations, self.projection = tuple(equations), projection
        self._scale = lengths(net, projection.weights)
        self._scale[self._scale == 0] = 1
        net /= self._scale
        self._net, self._gram = net, cross_product(net, projection.weights)
        self._solutions = [solve(self._gram, equation) for equation in equations]
        self._units = np.concatenate(
            [self._scale[e.outcome] / self._scale[list(e.regressors)] for e in equations]
        )
        self.values = np.concatenate([s.coefficients for s in self._solutions]) * self._units

    def estimate(self, inference: Inference, absorbed_parameters: int) -> Estimate:
        """The coefficients with their joint covariance. Each equation has its own K."""
        if inference.kind == "none":
            return Estimate(self.values)
        if inference.resamples:
            products = resampled_products(self._net, self.projection, inference.plan)
            return inference.from_draws(self.values, _Draws(products, self.equations, self._units))
        sizes = [len(equation.regressors) for equation in self.equations]
        n_params = np.repeat(sizes, sizes) + self.projection.rank + absorbed_parameters
        if inference.kind == "unadjusted":
            levers, errors = self._factors()
            moments = (levers.T @ self._gram @ levers) * (errors.T @ self._gram @ errors)
            return inference.from_covariance(self.values, moments / len(self._net), n_params)
        return inference.from_influence(self.values, self.influence(), n_params)

    def influence(self) -> Floats:
        """Each row's influence on each coefficient: weight × fitted instrument × residual."""
        levers, errors = self._factors()
        influence = np.empty((len(self._net), len(self.values)), order="F")
        for rows in row_blocks(*self._net.shape):
            block = self._net[rows].T
            np.multiply(levers.T @ block, errors.T @ block, out=influence[rows].T)
        if self.projection.weights is not None:
            influence *= self.projection.weights[:, None]
        return influence

    def _factors(self) -> tuple[Floats, Floats]:
        """Each coefficient's fitted instrument and residual, as combinations of the columns."""
        levers, errors = np.zeros((2, len(self._scale), len(self.values)))
        start = 0
        for equation, solution in zip(self.equations, self._solutions, strict=True):
            own = slice(start, start + len(equation.regressors))
            levers[list(equation.instruments), own] = solution.sensitivity.T
            errors[equation.outcome, own] = 1
            errors[list(equation.regressors), own] -= solution.coefficients[:, None]
            start = own.stop
        return levers * self._units, errors


@dataclass(frozen=True)
class _Draws:
    products: Products
    equations: tuple[Equation, ...]
    units: Floats

    @property
    def batch_size(self) -> int:
        return self.products.batch_size

    def __call__(self, draws: range) -> Floats:
        grams = self.products(draws)
        return np.hstack([solve(grams, e).coefficients for e in self.equations]) * self.units
