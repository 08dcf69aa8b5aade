import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

from mrlate import ConfidenceSet
from tests.data.tools import attempt
from tests.helpers import fit, quiet, textbook
from tests.late.awkward import arms
from tests.late.designs import weak


def test_the_statistic_is_the_minimum_of_the_gmm_objective(survey):
    controls = np.column_stack([np.ones(len(survey)), survey["x1"]])

    def residualized(column):
        return column - controls @ np.linalg.lstsq(controls, column, rcond=None)[0]

    def objective(mean, effect):
        y, z = survey["y"], residualized(survey["z"])
        errors = (
            residualized((y - mean - effect) * survey["t_a"]),
            residualized((y - mean) * survey["t_b"]),
        )
        moments = np.column_stack([z * error for error in errors])
        total = moments.sum(axis=0)
        centred = moments - np.outer(z**2, total) / (z @ z)
        return total @ np.linalg.solve(centred.T @ centred, total)

    results = textbook("y ~ x1 + [t ~ z]", survey)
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
    assert repr(pieces) == "95% confidence set: (-inf, 1.000] or [2.000, inf), unbounded"
    assert 1.5 not in pieces
    assert str(ConfidenceSet((), 0.95)) == "empty"


def test_each_instrument_has_its_own_untreated_mean():
    data = arms(1)
    z = pd.get_dummies(data["arm"]).to_numpy(float)[:, 1:]
    z = z - z.mean(axis=0)
    fitted_instruments = z @ np.linalg.inv(z.T @ z)
    y, marks = data["y"].to_numpy(), np.array([data["d"] == 1, data["d"] == 0], dtype=float)

    def objective(means, effect):
        moments, scores = [], []
        for mark, shift in zip(marks, (effect, 0), strict=True):
            for lever, mean in zip(fitted_instruments.T, means, strict=True):
                column = (y - mean - shift) * mark
                moments.append(lever @ column)
                scores.append(
                    lever * (column - column.mean() - z @ (fitted_instruments.T @ column))
                )
        return moments @ np.linalg.solve(np.inner(scores, scores), moments)

    results = textbook("y ~ [d ~ C(arm)]", data)
    for effect in (0.5, 1.0):
        best = minimize(objective, [0, 0], (effect,), method="Nelder-Mead", tol=1e-9).fun
        test = results.anderson_rubin_test(effect)
        assert (test.stat, test.df) == (pytest.approx(best, rel=1e-6), 2)
        assert test.pval == pytest.approx(stats.chi2(2).sf(best))
    found = results.anderson_rubin_set()
    for end in (found.lower, found.upper):
        assert results.anderson_rubin_test(end).pval == pytest.approx(0.05)


@pytest.mark.parametrize(("seed", "step"), [(1, 0.15), (2, 0.4), (30, 0.4), (41, 0.15)])
def test_weak_arms_do_not_leave_it_in_a_local_minimum(seed, step):
    """In the last two samples, no instrument's own best λ leads to the least one."""
    data = arms(seed, 300, step=step)
    z = pd.get_dummies(data["arm"]).to_numpy(float)[:, 1:]
    z = z - z.mean(axis=0)
    fitted_instruments = z @ np.linalg.inv(z.T @ z)
    angles = np.stack(np.meshgrid(*[np.linspace(0, np.pi, 120)] * 2), axis=-1).reshape(-1, 1, 2)
    loadings = np.stack([np.cos(angles), -np.sin(angles)], axis=1) * np.ones((2, 1))
    results = textbook("y ~ [d ~ C(arm)]", data, checks=False)
    marks = np.column_stack([data["d"] == 1, data["d"] == 0])
    for effect in (-3, 1, 5):
        columns = np.hstack([(data[["y"]].to_numpy() - [effect, 0]) * marks, marks])
        slopes = fitted_instruments.T @ columns
        scores = (columns - columns.mean(axis=0) - z @ slopes)[:, :, None] * fitted_instruments[
            :, None
        ]
        cov = np.tensordot(scores, scores, (0, 0)).reshape(2, 4, 2, 4)
        flat = loadings.reshape(-1, 2, 4)
        moments = (flat * slopes.T.reshape(2, 4)).sum(axis=1)[..., None]
        covs = np.einsum("pai,aibj,pbj->pij", flat, cov, flat)
        least = (moments * np.linalg.solve(covs, moments)).sum(axis=(1, 2)).min()
        assert least - 0.1 < results.anderson_rubin_test(effect).stat <= least + 1e-6


@pytest.mark.parametrize(("count", "tilt"), [(3, 0), (4, 0), (3, 0.8)])
def test_it_covers_with_several_arms(count, tilt):
    formula = "y ~ x + [d ~ C(arm)]" + " | pair" * bool(tilt)
    samples = (arms(seed, 2000, count, tilt=tilt) for seed in range(50))
    fits = (fit(formula, data, adjust=bool(tilt), checks=False) for data in samples)
    assert np.mean([results.anderson_rubin_test(1).pval >= 0.05 for results in fits]) >= 0.9


@pytest.mark.parametrize("instruments", ["z", "z + z2"])
def test_with_nothing_unknown_it_is_the_classical_test(survey, instruments):
    model = smf.ols(f"I(y - 0.5 * d) ~ x1 + {instruments}", survey)
    theirs = model.fit(cov_type="HC0").wald_test(instruments.replace(" +", ","), scalar=True)
    ours = textbook(f"y ~ x1 + [d ~ {instruments}]", survey).anderson_rubin_test(0.5)
    assert [ours.stat, ours.pval] == pytest.approx([theirs.statistic, theirs.pvalue], rel=1e-5)


@pytest.mark.parametrize(("conservative", "count"), [(False, 2), (True, 4)])
def test_with_clusters_the_reference_is_hotellings(conservative, count):
    data = arms(1).assign(g=lambda rows: rows.index % 12)
    results = quiet(textbook, "y ~ [d ~ C(arm)]", data, clusters="g")
    test = results.anderson_rubin_test(0.7, conservative=conservative)
    scaled = test.stat * (12 - count) / (count * 12)
    assert (test.df, test.pval) == (count, pytest.approx(stats.f(count, 12 - count).sf(scaled)))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("rows", [200, 300, 400])
def test_a_perfect_fit_gives_no_warning_of_numpys(survey, rows, weights):
    data = survey[:rows].assign(y=survey["d"])
    results = quiet(textbook, "y ~ x1 + [t ~ z]", data, weights=weights)
    found, said = attempt(results.anderson_rubin_set)  # Rounding error decides which it is.
    assert "perfect fit" in said or [found.lower, found.upper] == pytest.approx([1, 1], abs=1e-5)
