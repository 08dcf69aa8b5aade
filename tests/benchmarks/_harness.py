"""Time and memory of competing ways to do one piece of work, after checking that they agree."""

import gc
import time
import tracemalloc
from dataclasses import dataclass

import numpy as np


@dataclass
class Measure:
    answer: object
    seconds: float
    megabytes: float


def measure(work, repeats=3, scale=1.0):
    """The best time of several runs, and the peak memory of another, which also warms caches.

    `scale` extends a loop that was timed on only some of its identical iterations. The memory is
    what Python and numpy allocate; the Rust code of within and pyfixest is not traced.
    """
    work()
    gc.collect()
    tracemalloc.start()
    answer = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Measure(answer, min(times) * scale, peak / 1e6)


def agree(ours, theirs, tolerance=1e-7):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * 1e-2)


def report(work, peer, ours, theirs, target, cost=False):
    """Print one row, and say if the target is met: a speed-up, or else a limit on the cost."""
    ratio = ours.seconds / theirs.seconds if cost else theirs.seconds / ours.seconds
    verdict = f"{ratio:.1f}x the time | at most" if cost else f"{ratio:.1f}x faster |"
    goal = "" if target is None else f"{target:g}x"
    print(
        f"| {work} | {peer} | {ours.seconds:.3g} s, {ours.megabytes:,.0f} MB "
        f"| {theirs.seconds:.3g} s, {theirs.megabytes:,.0f} MB | {verdict} {goal} |",
        flush=True,
    )
    return target is None or (ratio <= target if cost else ratio >= target)
