"""Several 2SLS equations on shared controls, as one stacked system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mrlate._typing import Floats
from mrlate.linear._matrices import side_by_side, times, weighted
from mrlate.linear._rank import VANISHED, pseudo_inverse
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
    """One equation's 2SLS.

    Attributes
    ----------
    coefficients : array
        By outcome and then regressor.
    sensitivity : (regressors, instruments) array
        (X̂′X)⁻¹Π′, which maps Z′y to the coefficients. Π has those of the first stage.
    """

    coefficients: Floats
    sensitivity: Floats


def solve(gram: Floats, equation: Positions) -> Solution:
    """2SLS from the cross-product (m, m) of unit-length columns, or from a stack of them.

    Coefficients that the instruments do not identify are NaN.
    """
    rows = gram[..., equation.instruments, :]
    if len(equation.instruments) == len(equation.regressors) == 1:  # It is a ratio, and quick.
        moved = rows[..., equation.regressors]
        is_moved = (moved**2 > 1e-20) & (rows[..., equation.instruments] > VANISHED)
        sensitivity = 1 / np.where(is_moved, moved, np.nan)
    else:
        sensitivity = _sensitivity(rows[..., equation.instruments], rows[..., equation.regressors])
    coefficients = (sensitivity @ rows[..., equation.outcome]).swapaxes(-1, -2)
    return Solution(coefficients.reshape(*gram.shape[:-2], -1), sensitivity)


def _sensitivity(of_instruments: Floats, with_regressors: Floats) -> Floats:
    """From Z′Z (L, L) and Z′X (L, k), or from stacks of them."""
    fitted = (pseudo_inverse(of_instruments) @ with_regressors).swapaxes(-1, -2)
    strength = fitted @ with_regressors
    roots = np.linalg.eigvalsh(strength)
    identified = (roots[..., 0] > np.maximum(1e-20, 1e-13 * roots[..., -1]))[..., None, None]
    safe = np.where(identified, strength, np.eye(strength.shape[-1]))
    return np.where(identified, np.linalg.solve(safe, fitted), np.nan)


class LinearSystem:
    """Equations in m residualized columns, with c coefficients in all.

    Attributes
    ----------
    values : (c,) array
        The coefficients of all equations, end to end.
    scale : (m,) array
        The columns' lengths.
    units : (c,) array
        What turns coefficients on unit-length columns into ``values``.
    fitted_instruments, residuals, regressors : (m, c) array
        Each coefficient's fitted instrument, residual and regressor, as combinations of columns.
        The regressor is net of its 2SLS fit on the others in its equation.
    equation_of : (c,) array
        A number that the coefficients of one regression share.
    estimated : tuple or None
        For a few parameters behind the columns: what gives a block's scores (n, s), and what turns
        those into their influence on the coefficients, (s, c).
    first_steps : dict
        By the position of a column that was itself estimated: each row's influence (nobs, L), by
        way of that estimation, on the column's products with the instruments; and what turns
        those into its products with the fitted instruments, (L, c).
    """

    def __init__(self, residualized: Residualized, equations: Sequence[Equation]) -> None:
        self.residualized = residualized
        self.scale = scale = np.where(residualized.lengths > 0, residualized.lengths, 1)
        self.positions = [Positions(*map(residualized.positions, each)) for each in equations]
        gram = residualized.gram / np.outer(scale, scale)
        solutions = [solve(gram, positions) for positions in self.positions]
        units = [np.outer(scale[y], 1 / scale[x]).ravel() for y, x, _ in self.positions]
        self.units = np.concatenate(units)
        self.values = np.concatenate([each.coefficients for each in solutions]) * self.units
        shape = 3, len(scale), len(self.values)
        self.fitted_instruments, self.residuals, self.regressors = np.zeros(shape)
        self.equation_of = np.zeros(len(self.values), int)
        self.estimated: tuple[Values, Floats] | None = None
        self.first_steps: dict[int, tuple[Floats, Floats]] = {}
        self._places, start = {}, 0
        for equation, (y, x, z), solution in zip(equations, self.positions, solutions, strict=True):
            self._places[equation] = slice(start, start + len(y) * len(x))
            sensitivity = solution.sensitivity.T / np.outer(scale[z], scale[x])
            inverse = sensitivity.T @ residualized.gram[np.ix_(z, z)] @ sensitivity
            for outcome in y:
                self.equation_of[start : start + len(x)] = start
                place = slice(start, start + len(x))
                self.fitted_instruments[z, place] = sensitivity
                self.regressors[x, place] = inverse / inverse.diagonal()
                self.residuals[outcome, place] = 1
                self.residuals[x, place] -= self.values[place, None]
                start += len(x)

    def __getitem__(self, equation: Equation) -> Floats:
        """The rows of the identity matrix (c, c) that pick out an equation's coefficients."""
        return np.eye(len(self.values))[self._places[equation]]

    @property
    def directions(self) -> Floats:
        """The column by which each coefficient weighs the rows, as a combination: (m, c)."""
        return self.fitted_instruments

    @property
    def sizes(self) -> np.ndarray:
        """For each coefficient, the number of regressors in its equation, (c,)."""
        return np.concatenate([[len(x)] * (len(x) * len(y)) for y, x, _ in self.positions])

    def add_first_step(self, instruments: str, column: str, influence: Floats) -> None:
        """Say that a column's estimation moves its products with the instruments, by (nobs, L)."""
        (position,) = self.residualized.at[column]
        loadings = self.fitted_instruments[self.residualized.at[instruments]]
        self.first_steps[position] = influence - influence.mean(axis=0), loadings

    def first_step_influence(self, combinations: Floats) -> Floats | None:
        """What the `first_steps` add to the influence (nobs, k); None if there are none."""
        if not self.first_steps:
            return None
        steps = self.first_steps.items()
        effects = [loadings @ (combinations * self.residuals[at]).T for at, (_, loadings) in steps]
        influences = [influence for _, (influence, _) in steps]
        return times(side_by_side(influences, len(influences[0])), np.vstack(effects))

    def influence(self, combinations: Floats) -> Values:
        """What gives a block's influence (n, k) on combinations (k, c) of the coefficients.

        A row's influence is its weight, times its fitted instrument, times its residual.
        """
        used = combinations.any(axis=0)
        fitted_instruments, residuals = self.fitted_instruments[:, used], self.residuals[:, used]
        chosen = combinations[:, used].T
        mixing = None if np.array_equal(chosen, np.eye(len(chosen))) else chosen
        instruments = np.flatnonzero(fitted_instruments.any(axis=1))
        if len(instruments) == 1:  # It is a common factor, so the residuals can be combined first.
            residuals = residuals * fitted_instruments[instruments]
            residuals = residuals if mixing is None else residuals @ mixing
            fitted_instruments, mixing = np.eye(len(fitted_instruments))[:, instruments], None
        columns_of = self.residualized.combinations(np.hstack([residuals, fitted_instruments]))
        weights_of, width = self.residualized.residualizer.weights_of, residuals.shape[1]
        first_step, estimated = self.first_step_influence(combinations), self.estimated

        def of_block(block: Any) -> Floats:
            columns = columns_of(block)
            influence = columns[:, :width]
            influence *= weighted(columns[:, width:], weights_of(block))
            if mixing is not None:
                influence = times(influence, mixing)
            if estimated:
                influence += times(estimated[0](block), estimated[1] @ combinations.T)
            return influence if first_step is None else influence + first_step[block.rows]

        return of_block
