"""Time and memory of competing ways to do one piece of work, after checking that they agree."""

import gc
import time
import tracemalloc
from dataclasses import dataclass, replace

import numpy as np


@dataclass
class Measure:
    answer: object
    seconds: float
    megabytes: float


def measure(work, repeats=3, scale=1.0):
    """`scale` extends a loop that was timed on only some of its identical iterations."""
    (found,) = in_turns([work], repeats)
    return replace(found, seconds=found.seconds * scale)


def in_turns(works, repeats):
    """Each one's best time of several runs, and the peak memory of another.

    They take turns, so that a slow spell of the machine falls on all of them. The memory is what
    Python and numpy allocate; the compiled code of within, pyfixest and fereg is not traced.
    """
    found = []
    for work in works:
        work()
        gc.collect()
        tracemalloc.start()
        found.append(Measure(work(), np.inf, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    for _ in range(repeats):
        for work, own in zip(works, found, strict=True):
            start = time.perf_counter()
            work()
            own.seconds = min(own.seconds, time.perf_counter() - start)
    return found


def agree(ours, theirs, tolerance=1e-7):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * 1e-2)


def report(work, peer, ours, theirs, target, cost=False):
    """Print one row, and say if the target is met: a speed-up, or else a limit on the cost."""
    ratio = ours.seconds / theirs.seconds if cost else theirs.seconds / ours.seconds
    verdict = f"{ratio:.1f}x the time" if cost else f"{ratio:.{2 if ratio < 2 else 1}f}x as fast"
    goal = "" if target is None else f"{'at most ' * cost}{target:g}x"
    print(
        f"| {work} | {peer} | {ours.seconds:.3g} s, {ours.megabytes:,.0f} MB "
        f"| {theirs.seconds:.3g} s, {theirs.megabytes:,.0f} MB | {verdict} | {goal} |",
        flush=True,
    )
    return target is None or (ratio <= target if cost else ratio >= target)
