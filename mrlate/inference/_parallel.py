"""Run batches of draws through joblib, on whichever back end is active, with a progress bar."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mrlate._progress import bar

T = TypeVar("T")


def generator(seed: int, draw: int) -> np.random.Generator:
    """The random numbers of one draw, which depend on nothing but the seed and its number."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))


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
