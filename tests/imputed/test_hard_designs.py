"""ImputedIV where response follows products of controls, clusters, or whole groups."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mrlate import InputError
from tests.designs import PLAIN
from tests.helpers import assert_same, quiet
from tests.imputed.designs import (
    at_random,
    blank_wave,
    by_cells,
    by_site,
    by_village,
    with_controls,
)
from tests.imputed.test_estimator import fit


def by_many(seed, n=6000):
    """The offer works, and is answered, by the sum of 30 controls."""
    random, data = np.random.default_rng([seed, 1]), at_random(seed, n, controls=30)
    care, (u, e) = data.filter(regex=r"x\d").sum(axis=1) / 30**0.5, random.normal(size=(2, n))
    d = 1.0 * (data["z"] * (1.4 + 0.9 * care) - 1 + u > 0)
    known = random.random(n) < expit(0.5 + care * (2 * data["z"] - 1))
    return data.assign(y=d + 0.5 * u + 0.7 * e, d=d.where(known))


VILLAGES = "y ~ [d ~ z]", "village"
HARD = {
    "cells": (by_cells, "y ~ a + b + [d ~ z]", None),
    "a product among many": (
        partial(by_cells, graded=True, others=12),
        f"y ~ a + b + {' + '.join(f'x{k}' for k in range(12))} + [d ~ z]",
        None,
    ),
    "the arm times many": (by_many, with_controls(30), None),
    "large villages": (by_village, *VILLAGES),
    "small villages": (partial(by_village, size=5), *VILLAGES),
    "whole villages": (partial(by_village, whole=True), *VILLAGES),
    "absorbed sites": (by_site, "y ~ [d ~ z] | site", None),
    "dummies for sites": (by_site, "y ~ C(site) + [d ~ z]", None),
}


@pytest.mark.parametrize("name", HARD)
def test_there_is_no_bias(name):
    design, formula, clusters = HARD[name]
    estimates = [fit(formula, design(seed), clusters=clusters).params.item() for seed in range(16)]
    assert np.mean(estimates) == pytest.approx(1, abs=0.035)


def test_clusters_that_do_not_predict_response_change_no_estimate():
    data = at_random(1).assign(g=np.arange(4000) % 100)
    assert fit(PLAIN, data, clusters="g").params.item() == fit(PLAIN, data).params.item()


@pytest.mark.parametrize(("column", "role"), [("d", "treatment"), ("y", "outcome")])
@pytest.mark.parametrize("formula", ["y ~ [d ~ z] | wave", "y ~ C(wave) + [d ~ z]"])
def test_a_wave_that_was_not_recorded_is_dropped_and_counted(formula, column, role):
    data = blank_wave(1, column=column)
    results, is_blank = quiet(fit, formula, data), data["wave"] == 0
    assert_same(results, fit(formula, data[~is_blank]), 1e-4)
    (reason,) = results.dropped.index
    assert reason.startswith(f"missing {role}: a whole level of")
    assert results.sample.equals(~is_blank)


def test_small_groups_that_are_blank_by_chance_stay():
    assert fit(f"{PLAIN} | g", at_random(1, group_size=2)).nobs == 4000


def test_an_error_that_blank_groups_cause_names_them():
    data = blank_wave(2).assign(z=lambda rows: rows["z"] * (rows["wave"] == 0))
    with pytest.raises(InputError, match=r"'z'.*after dropping rows.*a whole level of wave"):
        fit("y ~ [d ~ z] | wave", data)


@pytest.mark.parametrize("formula", [with_controls(99), "y ~ x + C(g) + [d ~ z]"])
def test_memory_is_in_proportion_to_many_controls(formula):
    data = at_random(1, 20_000, controls=99, group_size=200)
    tracemalloc.start()
    try:
        fit(formula, data)
        copied = data.memory_usage().sum() if pd.__version__ < "3" else 0  # By the model.
        assert tracemalloc.get_traced_memory()[1] - copied < 3.5 * 20_000 * 100 * 8
    finally:
        tracemalloc.stop()
