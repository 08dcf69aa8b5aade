"""Several 2SLS equations on shared controls, as one stacked system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrlate._typing import Floats
from mrlate.linear._matrices import times, weighted
from mrlate.linear._rank import pseudo_inverse
from mrlate.linear._residualize import Names, Residualized, Values


class Equation(NamedTuple):
    """The names of an equation's columns. It is OLS if the regressors instrument themselves.

    An outcome with several columns gives one equation for each.
    """

    outcome: Names
    regressors: Names
    instruments: Names


class Positions(NamedTuple):
    """Where an equation's columns are."""

    outcome: list[int]
    regressors: list[int]
    instruments: list[int]


class Solution(NamedTuple):
    """Coefficients, by outcome and then regressor, and what turns the moments into their errors."""

    coefficients: Floats
    sensitivity: Floats


def solve(gram: Floats, equation: Positions) -> Solution:
    """2SLS from the cross-product of unit-length columns, or from a stack of cross-products.

    Coefficients that the instruments do not identify are NaN.
    """
    rows = gram[..., equation.instruments, :]
    first_stage = pseudo_inverse(rows[..., equation.instruments]) @ rows[..., equation.regressors]
    fitted = first_stage.swapaxes(-1, -2)
    strength = fitted @ rows[..., equation.regressors]
    roots = np.linalg.eigvalsh(strength)
    identified = (roots[..., 0] > np.maximum(1e-20, 1e-13 * roots[..., -1]))[..., None, None]
    safe = np.where(identified, strength, np.eye(len(equation.regressors)))
    sensitivity = np.where(identified, np.linalg.solve(safe, fitted), np.nan)
    coefficients = (sensitivity @ rows[..., equation.outcome]).swapaxes(-1, -2)
    return Solution(coefficients.reshape(*gram.shape[:-2], -1), sensitivity)


class LinearSystem:
    """Equations in net columns.

    Attributes
    ----------
    values : array
        The coefficients of all equations, end to end.
    scale, units : array
        The columns' lengths, and what turns coefficients on unit-length columns into ``values``.
    fitted_instruments, residuals, regressors : array
        Each coefficient's fitted instrument, residual and regressor, as combinations of columns.
    """

    def __init__(self, residualized: Residualized, equations: Sequence[Equation]) -> None:
        self.residualized, self.scale = (
            residualized,
            np.where(residualized.lengths > 0, residualized.lengths, 1),
        )
        self.positions = [
            Positions(*map(residualized.positions, equation)) for equation in equations
        ]
        gram, scale = residualized.gram / np.outer(self.scale, self.scale), self.scale
        units = [np.outer(scale[y], 1 / scale[x]).ravel() for y, x, _ in self.positions]
        self.units, solutions = np.concatenate(units), [solve(gram, p) for p in self.positions]
        self.values = np.concatenate([s.coefficients for s in solutions]) * self.units
        self.fitted_instruments, self.residuals, self.regressors = np.zeros(
            (3, len(scale), len(self.values))
        )
        self._own, start = {}, 0
        for equation, (y, x, z), solution in zip(equations, self.positions, solutions, strict=True):
            self._own[equation] = slice(start, start + len(y) * len(x))
            for outcome in y:
                own = slice(start, start := start + len(x))
                self.fitted_instruments[z, own] = solution.sensitivity.T / np.outer(
                    scale[z], scale[x]
                )
                self.regressors[x, own] = np.eye(len(x))
                self.residuals[outcome, own] = 1
                self.residuals[x, own] -= self.values[own, None]

    def __getitem__(self, equation: Equation) -> Floats:
        """The rows of the identity matrix that pick an equation's coefficients out of all."""
        return np.eye(len(self.values))[self._own[equation]]

    @property
    def sizes(self) -> np.ndarray:
        """For each coefficient, the number of regressors in its equation."""
        return np.concatenate([[len(x)] * (len(x) * len(y)) for y, x, _ in self.positions])

    def influence(self, combinations: Floats | None = None) -> Values:
        """Each row's influence on the coefficients, or on combinations of them.

        It is the row's weight, times its fitted instrument, times its residual.
        """
        used = slice(None) if combinations is None else combinations.any(axis=0)
        fitted_instruments, residuals = self.fitted_instruments[:, used], self.residuals[:, used]
        mixing = None if combinations is None else combinations[:, used].T
        instruments = np.flatnonzero(fitted_instruments.any(axis=1))
        if len(instruments) == 1:  # It is a common factor, so the residuals can be combined first.
            residuals = residuals * fitted_instruments[instruments]
            residuals = residuals if mixing is None else residuals @ mixing
            fitted_instruments, mixing = np.eye(len(fitted_instruments))[:, instruments], None

        def of(block: Any) -> Floats:
            residualized = self.residualized.values(block)
            own = times(residualized, residuals)
            own *= weighted(
                times(residualized, fitted_instruments), self.residualized.residualizer.weigh(block)
            )
            return own if mixing is None else times(own, mixing)

        return of
