import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from mrlate import ConfidenceSet
from tests.helpers import fit, quiet
from tests.late.designs import weak


def test_the_statistic_is_the_minimum_of_the_gmm_objective(survey):
    controls = np.column_stack([np.ones(len(survey)), survey["x1"]])

    def net(column):
        return column - controls @ np.linalg.lstsq(controls, column, rcond=None)[0]

    def objective(mean, effect):
        y, z = survey["y"], net(survey["z"])
        errors = net((y - mean - effect) * survey["t_a"]), net((y - mean) * survey["t_b"])
        moments = np.column_stack([z * error for error in errors])
        total = moments.sum(axis=0)
        centred = moments - np.outer(z**2, total) / (z @ z)
        return total @ np.linalg.solve(centred.T @ centred, total)

    results = fit("y ~ x1 + [t ~ z]", survey)
    for effect in (0.0, 1.0, 2.5):
        best = minimize_scalar(objective, bounds=(-5, 5), args=(effect,), method="bounded")
        assert results.anderson_rubin_test(effect).stat == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("first_stage", [0.03, 0.15, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_the_set_holds_what_the_test_accepts(first_stage, seed):
    results = quiet(fit, "y ~ [t ~ z]", weak(seed, first_stage=first_stage))
    found = results.anderson_rubin_set()
    for effect in [-1e5, *np.linspace(-8, 8, 17), 1e5]:
        assert (effect in found) == (results.anderson_rubin_test(effect).pval >= 0.05)
    assert found.is_bounded == (results.first_stage["f_stat"].min() > 3.8415)
    assert results.anderson_rubin_set(conservative=True).upper >= found.upper


@pytest.mark.parametrize("first_stage", [0.03, 0.15, 0.5])
def test_it_covers_however_weak_the_instrument(first_stage):
    fits = (quiet(fit, "y ~ [t ~ z]", weak(seed, 1000, first_stage)) for seed in range(150))
    assert np.mean([results.anderson_rubin_test(1.0).pval >= 0.05 for results in fits]) >= 0.92


@pytest.mark.parametrize(
    "options", [{"clusters": "g"}, {"cov_type": "bootstrap", "seed": 1, "reps": 300}], ids=str
)
def test_with_a_strong_instrument_it_is_near_the_wald_interval(survey, options):
    results = fit("y ~ x1 + [t ~ z] | h", survey, weights="w", **options)
    found, wald = results.anderson_rubin_set(), results.conf_int(method="normal").loc["t"]
    assert [found.lower, found.upper] == pytest.approx(wald.tolist(), abs=0.3 * results.bse["t"])


def test_a_set_prints_as_what_it_is():
    pieces = ConfidenceSet(((-np.inf, 1.0), (2.0, np.inf)), 0.95)
    assert repr(pieces) == "95% confidence set: (-inf, 1.0000] ∪ [2.0000, inf), unbounded"
    assert 1.5 not in pieces
    assert str(ConfidenceSet((), 0.95)) == "empty"
