"""The workers of a bootstrap or a simulation see the names that a script's formulas use."""

from functools import partial

import numpy as np

import mrlate
from tests.helpers import quiet

SCRIPT = """
import numpy as np
import mrlate

cutoff = 0.5
FORMULA = "y ~ I(x > cutoff) + scale(x) + np.sin(x) + [t ~ z]"

def scale(x):  # A worker that lacked it would take the built-in one, and say nothing.
    return x**3

def fitted(rows):
    return mrlate.MRLATE.from_formula(FORMULA, rows).fit(checks=False)

def error(rows):
    return mrlate.bootstrap(fitted, rows, reps=2, seed=1).std_errors
"""


def test_two_workers_give_the_numbers_of_one():
    script = {"__name__": "__main__"}
    exec(SCRIPT, script)
    design, estimators = (
        partial(mrlate.simulate.sites, 600),
        {"a": script["fitted"], "b": script["error"]},
    )

    def numbers(**options):
        draws = quiet(mrlate.bootstrap, script["fitted"], design(seed=1), **options).draws
        return [*draws["t"], *mrlate.simulate.monte_carlo(design, estimators, 1, **options)["mean"]]

    one, two = (numbers(reps=3, seed=1, n_jobs=n_jobs) for n_jobs in (1, 2))
    np.testing.assert_allclose(two, one, equal_nan=False)
