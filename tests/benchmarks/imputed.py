"""ImputedIV on many rows, and how its cost grows."""

import numpy as np

from mrlate import ImputedIV
from tests.benchmarks._harness import in_turns, report
from tests.imputed.designs import at_random, with_controls


def imputed_large():
    """Ten controls and an effect of 1,000 levels. The limits are ten seconds and 2,000 MB."""

    def work(n):
        data = at_random(1, n, controls=9, group_size=n // 1000).sample(frac=1, random_state=1)
        return lambda: ImputedIV.from_formula(f"{with_controls(9)} | g", data).fit().params.item()

    large, small = in_turns([work(1_000_000), work(100_000)], 2)
    np.testing.assert_allclose(large.answer, 1, atol=0.03)
    yield report("ImputedIV, 1,000,000 rows", "on 100,000", large, small, 13, cost=True)
    yield large.seconds < 10 and large.megabytes < 2000


CASES = [imputed_large]
