"""A forked worker inherits within's pool of threads, but not the threads."""

import multiprocessing
import subprocess
import sys

import pytest

from tests.manual import ROOT

THINLY_LINKED = """
import multiprocessing, sys
import numpy as np, pandas as pd
from mrlate import LinearIV

rng, n, side = np.random.default_rng(0), 400_000, 200
person = np.arange(n) // 4
home, moves = person % side**2, rng.random(n) < 0.3
row = (home // side + moves * rng.integers(-2, 3, n)).clip(0, side - 1)
column = (home % side + moves * rng.integers(-2, 3, n)).clip(0, side - 1)
data = pd.DataFrame({"person": person, "firm": row * side + column, "x": rng.normal(size=n)})
data["y"] = data["x"] + rng.normal(size=n)

def slope():
    model = LinearIV.from_formula("y ~ x | person + firm", data)
    return model.fit(cov_type="none").params["x"]

here = slope()
assert "within" in sys.modules
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(slope).get(120) - here) < 1e-8
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="Needs fork.")
def test_thinly_linked_effects_in_a_forked_worker():
    command = [sys.executable, "-c", THINLY_LINKED]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr[-200:]
