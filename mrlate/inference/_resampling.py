"""The bootstrap and the jackknife, for any estimator that is a function of row weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Floats, Integers
from mrlate.inference._parallel import generator
from mrlate.linear._groups import Groups


@dataclass(frozen=True)
class Plan:
    """Which units, rows or clusters, are in each draw. Without a seed it is the jackknife."""

    nobs: int
    clusters: Groups | None
    reps: int
    seed: int | None

    @property
    def units(self) -> int:
        """The number of things that are resampled."""
        return self.nobs if self.clusters is None else self.clusters.count

    @property
    def size(self) -> int:
        """The number of draws."""
        return self.units if self.seed is None else self.reps

    def picks(self, draw: int) -> Integers:
        """The units in one draw, with repeats."""
        if self.seed is None:
            return np.delete(np.arange(self.units), draw)
        return generator(self.seed, draw).integers(self.units, size=self.units)

    def unit_copies(self, draw: int) -> Integers:
        """How many times each unit is in one draw."""
        return np.bincount(self.picks(draw), minlength=self.units)

    def copies(self, draw: int) -> Integers:
        """How many times each row is in one draw."""
        counts = self.unit_copies(draw)
        return counts if self.clusters is None else counts[self.clusters.codes]


class Replicator(Protocol):
    """An estimator that can be repeated on the draws of a plan."""

    @property
    def batch_size(self) -> int:
        """How many draws it likes to take at once."""

    def __call__(self, draws: range) -> Floats:
        """One row of estimates for each draw, with NaN where an estimate does not exist."""


@dataclass(frozen=True)
class Refit:
    """Repeat an estimator that takes the number of copies of each row, one draw at a time."""

    plan: Plan
    estimator: Callable[[Integers], Floats]
    width: int
    batch_size: int = 10

    def __call__(self, draws: range) -> Floats:
        """The estimates in each draw. One of our errors marks a draw as degenerate."""
        estimates = np.full((len(draws), self.width), np.nan)
        for row, draw in enumerate(draws):
            try:
                estimates[row] = self.estimator(self.plan.copies(draw))
            except MRLATEError:
                continue
        return estimates
