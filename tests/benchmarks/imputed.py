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


def imputed_wide():
    """200,000 rows. The limits are four seconds and 600 MB, and a fifth of that time to probe."""
    data = at_random(1, 200_000, controls=99, group_size=1000).sample(frac=1, random_state=1)
    for name, formula in {
        "100 controls": with_controls(99),
        "C(g) of 200 levels": "y ~ x + C(g) + [d ~ z]",
    }.items():

        def fit(formula=formula):
            return ImputedIV.from_formula(formula, data).fit()

        results = fit()

        def probe(results=results):
            results._ranges.clear()
            return results.sensitivity()

        fitting, probing = in_turns([fit, probe], 2)
        yield report(f"ImputedIV's sensitivity(), {name}", "its fit", probing, fitting, 5)
        yield fitting.seconds < 4 and fitting.megabytes < 600


CASES = [imputed_large, imputed_wide]
