"""The draws of a bootstrap or a jackknife, and how they are run on joblib's workers."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._progress import bar
from mrlate._typing import Floats, Integers
from mrlate.linear._groups import Groups

T = TypeVar("T")


@dataclass(frozen=True)
class ResamplingPlan:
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

    def unit_frequencies(self, draw: int) -> Integers:
        """How many times each unit is in one draw."""
        return np.bincount(self.picks(draw), minlength=self.units)

    def change_in_total(self, by_unit: Floats, draw: int) -> Floats:
        """How one draw changes the totals (k,) of the units' values (units, k)."""
        if self.seed is None:
            return -by_unit[draw]
        return (self.unit_frequencies(draw) - 1) @ by_unit

    def frequency_weights(self, draw: int) -> Integers:
        """How many times each row is in one draw."""
        counts = self.unit_frequencies(draw)
        return counts if self.clusters is None else counts[self.clusters.codes]


class Replicator(Protocol):
    """An estimator that can be repeated on the draws of a plan."""

    @property
    def batch_size(self) -> int:
        """How many draws it likes to take at once."""

    def __call__(self, draws: range) -> Floats:
        """The estimates (draws, k), with NaN where an estimate does not exist."""


def refitting(
    estimator: Callable[[Integers], Floats], width: int
) -> Callable[[ResamplingPlan], Replicator]:
    """What repeats an estimator that takes frequency weights (nobs,) and gives (width,) values."""
    return partial(_Refit, estimator, width)


@dataclass(frozen=True)
class _Refit:
    estimator: Callable[[Integers], Floats]
    width: int
    plan: ResamplingPlan
    batch_size: int = 10

    def __call__(self, draws: range) -> Floats:
        estimates = np.full((len(draws), self.width), np.nan)
        for row, draw in enumerate(draws):
            with suppress(MRLATEError):  # One of our errors marks the draw as degenerate.
                estimates[row] = self.estimator(self.plan.frequency_weights(draw))
        return estimates


def generator(seed: int, draw: int) -> np.random.Generator:
    """The random numbers of one draw, which depend on nothing but the seed and its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))


def has_workers(n_jobs: int | None) -> bool:
    """Whether `in_batches` would hand the work to others, by ``n_jobs`` or by joblib's settings."""
    from joblib import effective_n_jobs

    return bool(effective_n_jobs(n_jobs) != 1)


def in_batches(
    work: Callable[[range], T],
    total: int,
    batch_size: int,
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[T]:
    """Yield ``work`` for consecutive ranges of draws. The ranges do not depend on ``n_jobs``."""
    from joblib import Parallel, delayed

    batches = [range(s, min(s + batch_size, total)) for s in range(0, total, batch_size)]
    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The back end cannot stream its results.
        pool = Parallel(n_jobs=n_jobs)
    with bar(progress, total=total, desc=label, unit=" draws") as shown:
        results = pool(delayed(_run)(work, batch) for batch in batches)
        for result, batch in zip(results, batches, strict=True):
            shown.update(len(batch))
            yield result


def _run(work: Callable[[range], T], batch: range) -> T:
    """Work goes as an argument: the Dask back end hangs on a function that it cannot hash."""
    return work(batch)
