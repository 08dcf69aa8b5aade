"""The one function that chooses by cov_type."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate import InputError
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import Options
from mrlate.inference._resampling import refitting
from mrlate.linear._groups import Groups

VALUES = np.random.default_rng(0).normal(size=60)
MEAN, INFLUENCE = VALUES.mean(keepdims=True), (VALUES - VALUES.mean())[:, None] / 60
REFIT = [refitting(lambda weights: np.average(VALUES, weights=weights, keepdims=True), 1)]


def bound(kind):
    clusters = (
        () if kind in ("robust", "unadjusted", "kernel") else (Groups("g", np.arange(60) % 6, 6),)
    )
    return CovarianceEstimator(
        Options(kind, reps=20, seed=1 if kind != "jackknife" else None), 60, clusters
    )


@pytest.mark.parametrize("kind", ["bootstrap", "jackknife", "unadjusted", "wild"])
def test_influence_values_alone_are_refused_where_they_do_not_serve(kind):
    with pytest.raises(InputError, match=f"cov_type='{kind}'"):
        bound(kind).estimate(MEAN, influence=INFLUENCE)


@pytest.mark.parametrize("kind", ["robust", "clustered", "kernel", "unadjusted", "wild"])
def test_a_way_to_refit_alone_is_refused_where_it_does_not_serve(kind):
    with pytest.raises(InputError, match=f"cov_type='{kind}'"):
        bound(kind).estimate(MEAN, replicators=REFIT)


def test_both_ways_give_the_clustered_variance_of_a_mean():
    variance = VALUES.reshape(10, 6).mean(axis=0).var() / 6
    given = {"influence": INFLUENCE, "replicators": REFIT}
    assert_allclose(bound("clustered").estimate(MEAN, **given).cov, variance)
    assert_allclose(bound("jackknife").estimate(MEAN, **given).cov, variance * 6 / 5)
