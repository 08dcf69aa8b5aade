"""What is known about the two rates: from the argument ``rates=``, and from the data's cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing, require_choice, require_number
from mrlate._typing import Floats, Integers, Mask
from mrlate.data._coding import Columns
from mrlate.linear._groups import Groups

Known = tuple[float | None, float | None]
Rates = str | Known

NAMES = ("alpha0", "alpha1")
_CHOICES: dict[str, tuple[Known, str]] = {
    "free": ((None, None), "unrestricted"),
    "no_false_positives": ((0.0, None), "no false positives (alpha0 = 0)"),
    "no_false_negatives": ((None, 0.0), "no false negatives (alpha1 = 0)"),
    "equal": ((None, None), "equal (alpha0 = alpha1)"),
}


def read_rates(rates: Any) -> Rates:
    """A named choice, or a pair that has no name."""
    if isinstance(rates, str):
        return require_choice("rates", rates, _CHOICES)
    if not isinstance(rates, tuple | list | np.ndarray) or np.shape(rates) != (2,):
        raise InputError(
            "rates= takes a name, or alpha0 and alpha1 with None for one that is unknown, as in "
            f"(0.05, None); not {rates!r}."
        )
    alpha0, alpha1 = (
        None if rate is None else require_number(f"A known {name} (None if unknown)", rate, 0, 1)
        for name, rate in zip(NAMES, rates, strict=True)
    )
    if least((alpha0, alpha1)).sum() >= 1:
        raise InputError("The rates must sum to less than 1.")
    names = (name for name, (pair, _) in _CHOICES.items() if pair == (alpha0, alpha1))
    return next(names, (alpha0, alpha1))


def known(rates: Rates) -> Known:
    """Each rate, or None where it is not known."""
    return _CHOICES[rates][0] if isinstance(rates, str) else rates


def unknown(rates: Rates) -> Floats:
    """1 for each rate that is not known, and 0 for one that is, (2,)."""
    return np.array([rate is None for rate in known(rates)], dtype=float)


def least(rates: Rates) -> Floats:
    """The known rates (2,), with 0 for the others."""
    return np.array([rate or 0.0 for rate in known(rates)])


def obeys(rates: Rates, points: Floats) -> np.ndarray:
    """Whether each pair (α₀, α₁) in ``points`` (..., 2) meets the restriction."""
    if rates == "equal":
        gaps = points - points[..., ::-1]
    else:
        gaps = (points - least(rates)) * (1 - unknown(rates))
    return (np.abs(gaps) < 1e-12).all(axis=-1)


def describe(rates: Rates) -> str:
    """The restriction in words."""
    if isinstance(rates, str):
        return _CHOICES[rates][1]
    given = ", ".join(
        f"{name} = {rate:g}" for name, rate in zip(NAMES, rates, strict=True) if rate is not None
    )
    return f"partly known ({given})" if None in rates else f"known ({given})"


# The outcome's distribution in each (T, z) cell, and the identified set that it implies.

MAX_LEVELS = 20


def instrument_levels(instruments: Columns) -> Groups:
    """The rows that share the values of all instruments."""
    codes = (pd.factorize(column, sort=True)[0] for column in instruments.values.T)
    levels = reduce(Groups.crossed, (Groups.from_codes("", column_codes) for column_codes in codes))
    if levels.count > MAX_LEVELS:
        raise InputError(
            f"The instruments ({listing(dict.fromkeys(instruments.terms))}) take {levels.count:,} "
            f"values, and MisclassifiedIV needs a discrete one, with at most {MAX_LEVELS}. Group "
            "its values, as in I(z > 0) or C(pd.qcut(z, 4))."
        )
    return levels


@dataclass(frozen=True)
class Cell:
    """The outcome's distribution among the rows with one report and one level of the instrument.

    Attributes
    ----------
    outcomes : (n,) array
        In ascending order.
    mass, total : (n + 1,) array
        The running sums, from 0, of the normalised weights and of weight × outcome.
    """

    outcomes: Floats
    mass: Floats
    total: Floats

    @classmethod
    def of(cls, outcomes: Floats, weights: Floats) -> "Cell":
        """Sort one cell's outcomes (n,), with their normalised weights (n,)."""
        order = np.argsort(outcomes)
        outcomes, weights = outcomes[order], weights[order]
        mass = np.append(0, np.cumsum(weights))
        total = np.append(0, np.cumsum(weights * outcomes))
        return cls(outcomes, mass, total)

    def quantiles(self, levels: Floats) -> Floats:
        """The outcomes below which the given shares of the cell lie; 0 if it is empty."""
        if not len(self.outcomes):
            return np.zeros_like(levels)
        return self.outcomes[np.searchsorted(self.mass[1:], (levels - 1e-9) * self.mass[-1])]

    def can_hold(self, mass: Floats, total: Floats) -> Mask:
        """Whether some part of the cell has the given mass and the given sum of outcomes."""
        lowest = np.interp(mass, self.mass, self.total)
        highest = self.total[-1] - np.interp(self.mass[-1] - mass, self.mass, self.total)
        return (lowest - 1e-13 <= total) & (total <= highest + 1e-13)


@dataclass(frozen=True)
class Cells:
    """The cells, numbered 2k + t for the instrument's level k and the report t."""

    cells: tuple[Cell, ...]

    @classmethod
    def of(cls, codes: Integers, levels: int, outcomes: Floats, weights: Floats) -> "Cells":
        """Split the outcomes and the normalised weights by their cell's number, each (nobs,)."""
        members = (codes == cell for cell in range(2 * levels))
        return cls(tuple(Cell.of(outcomes[rows], weights[rows]) for rows in members))

    @property
    def reported(self) -> Floats:
        """The share reported as treated at each level of the instrument, (levels,)."""
        masses = np.reshape([cell.mass[-1] for cell in self.cells], (-1, 2))
        return masses[:, 1] / masses.sum(axis=1)

    def allow(self, alpha0: Floats, alpha1: Floats, nondifferential: bool) -> Mask:
        """Which rates (points,) are in the identified set of Theorem 2.2, or else of 2.1."""
        allowed = (alpha0 <= self.reported.min()) & (alpha1 <= 1 - self.reported.max())
        if not nondifferential:
            return allowed
        signal = np.maximum(1 - alpha0 - alpha1, 1e-12)
        for no, yes in zip(self.cells[::2], self.cells[1::2], strict=True):
            # The truly treated: their mass and their sum of outcomes, split between the reports.
            mass = ((1 - alpha0) * yes.mass[-1] - alpha0 * no.mass[-1]) / signal
            total = ((1 - alpha0) * yes.total[-1] - alpha0 * no.total[-1]) / signal
            for cell, share in ((no, alpha1), (yes, 1 - alpha1)):
                allowed &= cell.can_hold(share * mass, share * total)
        return allowed

    def plainly_exclude(self, rates: Floats) -> bool:
        """Whether one of the rates (2,) is four binomial errors above what some level allows."""
        sizes = np.reshape([len(cell.outcomes) for cell in self.cells], (-1, 2)).sum(axis=1)
        limits = np.column_stack([self.reported, 1 - self.reported])
        return bool((rates - limits > 4 * np.sqrt(rates * (1 - rates) / sizes[:, None])).any())

    def frontier(
        self, angles: Floats, nondifferential: bool, start: Sequence[float] = (0, 0)
    ) -> Floats:
        """How far α₀ + α₁ can rise from ``start`` within the set, with each share going to α₁.

        Bisection finds it, since a set that holds some rates holds all smaller ones.
        ``angles`` holds those shares. It and the result are (points,).
        """
        low, high = np.zeros_like(angles), np.ones_like(angles)
        for _ in range(42):
            middle = (low + high) / 2
            rates = start[0] + middle * (1 - angles), start[1] + middle * angles
            inside = self.allow(*rates, nondifferential)
            low = np.where(inside, middle, low)
            high = np.where(inside, high, middle)
        return low

    def largest_rates(self, rates: Rates, nondifferential: bool) -> tuple[float, float, float]:
        """The largest α₀, α₁ and α₀ + α₁ in the identified set, under a restriction."""
        if rates == "equal":
            total = float(self.frontier(np.array([0.5]), nondifferential)[0])
            return total / 2, total / 2, total
        if rates != "free":
            alpha0, alpha1 = least(rates) + unknown(rates) * self._room(rates, nondifferential)
            return alpha0, alpha1, alpha0 + alpha1
        alpha0, alpha1 = float(self.reported.min()), float(1 - self.reported.max())
        if not nondifferential:
            return alpha0, alpha1, alpha0 + alpha1
        angles = np.linspace(0, 1, 401)
        totals = self.frontier(angles, True)
        alpha0, alpha1 = totals[0], totals[-1]
        for _ in range(2):  # Zoom in on the farthest point.
            best = int(totals.argmax())
            angles = np.linspace(angles[max(best - 1, 0)], angles[min(best + 1, 400)], 401)
            totals = self.frontier(angles, True)
        return alpha0, alpha1, float(totals.max())

    def _room(self, rates: Rates, nondifferential: bool) -> float:
        """The largest value of one rate when the other is known.

        Sampling error can put the known rate just outside what a level of the instrument allows.
        That level then limits the other rate only through its share reported as treated.
        """
        start, angle = least(rates), unknown(rates)[1:]
        room = 1 - self.reported.max() if angle[0] else self.reported.min()
        for pair in zip(self.cells[::2], self.cells[1::2], strict=True):
            level = Cells(pair)
            if level.allow(start[:1], start[1:], nondifferential).all():
                room = min(room, level.frontier(angle, nondifferential, list(start))[0])
        return float(room)
