"""ImputedIV with missing outcomes; and its controls and compliers."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm, rankdata, zscore
from sklearn.tree import DecisionTreeClassifier

import mrlate
from mrlate import InputError, LinearIV
from mrlate.data._source import OUTCOME
from tests.designs import PLAIN, attrition
from tests.helpers import assert_same, quiet
from tests.imputed.designs import at_random, both_gaps, dropping_out, with_a_midline, with_judges
from tests.imputed.reference import _logit
from tests.imputed.test_estimator import fit
from tests.stored.test_fixtures import opened

pytestmark = pytest.mark.filterwarnings("ignore:The instrument predicts whose outcome")
PANEL = f"{PLAIN} | person + wave"


def test_it_matches_a_dense_implementation():
    """m comes from literal refits without each row."""
    data = attrition(3, "nothing", n=200)
    y, d, z, x = (data[name].to_numpy(float) for name in "ydzx")
    seen, z_tilde = ~np.isnan(y), z - np.polyval(np.polyfit(x, z, 1), x)
    main, score = [z, z_tilde, x, d], norm.ppf((rankdata(x) - 0.5) / len(x))
    minor = [*(zscore(z) * zscore(column) for column in main), score, score**2]
    columns = np.column_stack([np.ones(len(x)), *map(zscore, main + minor)])
    penalties = np.repeat([1e-7, 0.1, 10], [1, len(main), len(minor)])
    pi = expit(columns @ _logit(columns, seen, penalties))

    def predicted(row):
        rows = seen & (np.arange(len(y)) != row)
        gram = columns[rows].T @ columns[rows] + np.diag(penalties)
        return columns[row] @ np.linalg.solve(gram, y[rows] @ columns[rows])

    m = np.array([*map(predicted, range(len(y)))])
    filled = data.assign(y=m + np.nan_to_num(y - m) / pi)
    theirs = IV2SLS.from_formula("y ~ 1 + x + [d ~ z]", filled).fit()
    ours = fit(PLAIN, data, cov_type="robust")
    assert_allclose(ours.params, theirs.params["d"], rtol=1e-6)
    assert_allclose(ours.controls["estimate"], theirs.params[:2], rtol=1e-5)
    assert_allclose(ours.std_errors, theirs.std_errors["d"], rtol=0.03)  # It has no first step.


TRUTHS = {
    "by the treatment": (partial(attrition, by="observed", n=1500), PLAIN, {}),
    "all lack both": (partial(both_gaps, n=1500, apart=False), PLAIN, {}),
    "each kind of gap": (partial(both_gaps, n=1500), PLAIN, {}),
    "a midline": (partial(with_a_midline, n=1500), PLAIN, {"predictors": "midline"}),
    "a panel": (partial(dropping_out, people=200), PANEL, {"clusters": "person"}),
    "judges": (partial(with_judges, n=1500, count=20), "y ~ x + [d ~ leave_out(judge)]", {}),
    "pairs": (
        lambda seed: attrition(seed, "observed", n=1500).assign(g=np.arange(1500) // 2),
        f"{PLAIN} | g",
        {},
    ),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_the_t_statistic_is_standard_normal_at_the_truth(name):
    design, formula, options = TRUTHS[name]
    fits = [fit(formula, design(seed), checks=False, **options) for seed in range(80)]
    tstats = np.array([(each.params.item() - 1) / each.std_errors.item() for each in fits])
    assert abs(tstats.mean()) < 0.35
    assert 0.77 < tstats.std() < 1.23


def test_rows_that_lack_both_by_coincidence_are_not_taken_for_typical():
    random, data = np.random.default_rng(1), at_random(1, 60_000)
    data["d"] = data["d_true"]
    complete = LinearIV.from_formula(PLAIN, data).fit().params["d"]
    has_d = random.random(len(data)) < expit(0.5 + 0.7 * data["y"])
    has_y = random.random(len(data)) < expit(1.5 * data["d"] + 0.5 * data["x"])
    results = fit(PLAIN, data.assign(y=data["y"].where(has_y), d=data["d"].where(has_d)))
    assert results.params.item() == pytest.approx(complete, abs=0.05)


def test_compliers_are_described_by_what_no_model_saw_when_rows_lack_both():
    random, n = np.random.default_rng(1), 30_000
    (x, u, v, e), z = random.normal(size=(4, n)), random.integers(2, size=n)
    d = 1.0 * (u + 0.5 * x + v > np.where(z, -0.3, 2))
    data = pd.DataFrame({"y": d + x + 0.5 * u + e, "d": d, "z": z, "x": x, "v": v})
    has_y = random.random(n) < expit(0.3 + 1.2 * d - 0.8 * x + 0.6 * z * x)
    has_d = random.random(n) < expit(0.5 + z - 0.5 * x)
    results = fit(PLAIN, data.assign(y=data["y"].where(has_y), d=data["d"].where(has_d)))
    truth = v[(u + 0.5 * x + v > -0.3) & (u + 0.5 * x + v <= 2)].mean()
    found = results.compliers(data["v"])["treated_compliers"].item()
    assert found == pytest.approx(truth, abs=0.03)


def test_dropping_is_the_fit_on_the_rows_with_an_outcome():
    data = both_gaps(1, 800)
    dropped = fit(PLAIN, data, missing_outcome="drop")
    assert_same(dropped, fit(PLAIN, data.dropna(subset="y")))
    filled = fit(PLAIN, data)
    assert filled.nobs == 800
    assert filled.alternatives()[1:].equals(dropped.alternatives()[1:])


def test_a_model_of_the_first_release_still_drops_them():
    assert OUTCOME not in opened("format_2_imputed", "imputed model")._source.may_lack


def test_the_answer_ignores_the_order_of_rows_and_the_units():
    data = both_gaps(2, 1200).assign(g=np.arange(1200) // 6, w=1 + np.arange(1200) % 3)
    recoded = data[::-1].assign(z=7 - 3 * data["z"], w=1e4 * data["w"], y=1e6 + 100 * data["y"])
    first, second = (fit(f"{PLAIN} | g", each, weights="w") for each in (data, recoded))
    assert_allclose(100 * first.tidy().iloc[:, :2], second.tidy().iloc[:, :2], rtol=1e-5)


def test_every_covariance_carries_the_first_steps():
    data = both_gaps(3, 1500).assign(g=np.arange(1500) % 150)
    data["y"] = data["y"].mask(data["x"] > 0)
    analytic = quiet(fit, PLAIN, data, cov_type="clustered", clusters="g")
    drawn = quiet(fit, PLAIN, data, cov_type="jackknife", clusters="g")
    assert_allclose(drawn.std_errors, analytic.std_errors, rtol=0.05)
    wild = quiet(fit, PLAIN, data, clusters="g", cov_type="wild", seed=1)
    assert_allclose(wild._estimate.wild[0].spread, analytic.std_errors, rtol=1e-9)
    assert "no-overlap" in [warning.code for warning in analytic.warnings]


def test_the_sensitivity_and_bounds_say_that_they_cover_the_treatment():
    results = fit(PLAIN, both_gaps(4), learner=DecisionTreeClassifier(max_depth=2), seed=1)
    stored = pickle.loads(pickle.dumps(results))
    sensitivity = results.sensitivity([1, 1.01, 2, 50, 1e6, np.inf])
    table = sensitivity.tidy()
    assert_allclose(table.loc[1], [*results.params, *results.params, *results.conf_int().iloc[0]])
    assert table["lower"].is_monotonic_decreasing
    assert table["upper"].is_monotonic_increasing
    assert_allclose(stored.sensitivity(2).tidy(), table.loc[[2]], rtol=1e-9)
    for each in (sensitivity, results.bounds(), results):
        assert "the outcomes are missing at random" in " ".join(str(each).split())


def test_a_predictor_from_the_follow_up_serves_the_treatment_alone():
    data = both_gaps(5, 1000, apart=False)
    later = data.assign(later=data["y"] + np.sin(data.index))
    assert_same(fit(PLAIN, later, predictors="later"), fit(PLAIN, data))


def test_a_control_from_the_follow_up_is_warned_of():
    data = both_gaps(6, 1000, apart=False)
    data["later"] = np.sin(data.index).where(data["y"].notna())
    with pytest.warns(mrlate.AssumptionWarning, match="not filled in, since they lack 'later'"):
        results = fit("y ~ x + later + [d ~ z]", data)
    assert_same(results, fit("y ~ x + later + [d ~ z]", data, missing_outcome="drop"))


@pytest.mark.parametrize(
    ("blank", "message"),
    [("z == 0", "one arm of 'z'"), ("d == 1", "known to be treated"), ("x == x", "in every row")],
)
def test_outcomes_that_nothing_predicts_are_refused(blank, message):
    data = attrition(7, "nothing", n=400)
    with pytest.raises(InputError, match=message):
        fit(PLAIN, data.assign(y=data["y"].mask(data.eval(blank))))


def test_the_control_mean_is_that_of_the_filled_outcomes():
    table = mrlate.compare([fit(PLAIN, attrition(8, "observed", n=40_000))], layout="rows").tidy()
    mean = table.loc[("(1)", "Control mean"), "estimate"]
    assert mean == pytest.approx(norm.cdf(-(0.5**0.5)), abs=0.05)


@pytest.mark.parametrize("options", [{}, {"clusters": "g"}, {"cov_type": "wild", "clusters": "g"}])
def test_with_no_gaps_the_controls_and_compliers_are_those_of_2sls(options):
    data = at_random(9, 600, controls=2, weights=True, clusters=40)
    formula, options = (
        "y ~ x + x0 + [d_true ~ z]",
        options | {"seed": 1} if len(options) > 1 else options,
    )
    ours = fit(formula, data, weights="w", **options)
    theirs = LinearIV.from_formula(formula, data, weights="w").fit(**options)
    pd.testing.assert_frame_equal(ours.controls, theirs.controls)
    pd.testing.assert_frame_equal(ours.compliers(data["x1"]), theirs.compliers(data["x1"]))


def test_with_gaps_the_compliers_are_those_of_the_complete_data():
    data = at_random(10, 40_000)
    data["keen"] = data["y"] - data["d_true"] > 0
    ours = fit(PLAIN, data, predictors="keen").compliers(data["keen"]).iloc[0]
    theirs = LinearIV.from_formula("y ~ x + [d_true ~ z]", data).fit().compliers(data["keen"])
    means = ["treated_compliers", "untreated_compliers"]
    assert_allclose(ours[means].astype(float), theirs[means].iloc[0], atol=0.015)
