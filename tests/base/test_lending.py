"""A script's variables, in formulas that the workers of a bootstrap or a simulation fit."""

from functools import partial

import numpy as np
import pytest

import mrlate
from tests.helpers import quiet

SCRIPT = """
import mrlate

cutoff = 0.5

def scale(x):  # A worker that lacked it would take the built-in one, and say nothing.
    return x**3

def own(rows):
    cutoff = 0.5
    return mrlate.MRLATE.from_formula("y ~ I(x > cutoff) + [t ~ z]", rows).fit(checks=False)

def borrowed(rows):
    return mrlate.MRLATE.from_formula("y ~ I(x > cutoff) + [t ~ z]", rows).fit(checks=False)

def clashing(rows):
    return mrlate.MRLATE.from_formula("y ~ scale(x) + [t ~ z]", rows).fit(checks=False)
"""
DESIGN = partial(mrlate.simulate.sites, 600)


def drawn(statistic, **options):
    return quiet(mrlate.bootstrap, statistic, DESIGN(seed=1), reps=3, seed=1, **options).draws


def simulated(statistic, **options):
    return mrlate.simulate.monte_carlo(DESIGN, statistic, 1, reps=3, seed=1, **options)["mean"]


@pytest.mark.parametrize("run", [drawn, simulated])
def test_workers_give_the_numbers_of_one_or_name_what_they_lack(run):
    script = {"__name__": "__main__"}
    exec(SCRIPT, script)
    np.testing.assert_allclose(run(script["own"], n_jobs=2), run(script["borrowed"]))
    with pytest.raises(mrlate.FormulaError, match="'cutoff' is your script's, define it inside"):
        run(script["borrowed"], n_jobs=2)
    with pytest.raises(mrlate.FormulaError, match="also your own function"):
        run(script["clashing"], n_jobs=2)
