"""ImputedIV against 2SLS, an independent implementation and known truths."""

import pickle
from functools import partial

import numpy as np
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

import mrlate
from mrlate import ImputedIV
from tests import designs
from tests.helpers import assert_same, quiet
from tests.imputed.designs import at_random, with_controls
from tests.imputed.reference import reference


def fit(formula, data, **options):
    of_model = {*options} & {"weights", "predictors", "learner", "missing_outcome"}
    model = {name: options.pop(name) for name in of_model}
    return ImputedIV.from_formula(formula, data, **model).fit(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "robust"},
        {"cov_type": "unadjusted", "debiased": True},
        {"cov_type": "kernel", "bandwidth": 4},
        {"cov_type": "clustered", "debiased": True},
    ],
)
def test_with_nothing_unknown_it_is_2sls_and_every_bound_is_that_point(options):
    data = at_random(1, 1200, weights=True, clusters=60, arms=3)
    formula = "y ~ 1 + x + [d_true ~ C(z)]"
    if options["cov_type"] == "clustered":
        options = {**options, "clusters": data["g"]}
    ours = fit(formula, data, weights="w", **options)
    data = data.assign(z1=1.0 * (data["z"] == 1), z2=1.0 * (data["z"] == 2))
    theirs = IV2SLS.from_formula(formula.replace("C(z)", "z1 + z2"), data, weights=data["w"])
    theirs = theirs.fit(**options)
    assert_allclose(ours.params, theirs.params["d_true"], rtol=1e-9)
    assert_allclose(ours.std_errors, theirs.std_errors["d_true"], rtol=1e-9)
    table = ours.sensitivity().tidy()
    assert_allclose(table[["lower", "upper"]], ours.params.item(), rtol=1e-9)
    assert_allclose(table.iloc[:, 2:], np.tile(ours.conf_int(), (5, 1)), rtol=1e-9)


@pytest.mark.parametrize("group_size", [2, 50, 100])
def test_it_matches_a_dense_implementation(group_size):
    data = at_random(2, 1000, controls=2, weights=True, report=True, group_size=group_size)
    data["d"] = data["d"].mask((data["y"] > 2) & (data["z"] == 1))  # So that π meets its floor.
    formula, given = with_controls(2) + " | g", {"weights": "w", "predictors": "report"}
    dense = partial(reference, data, ["x", "x0", "x1"], "g", "w", ["report"])
    ours, theirs = quiet(fit, formula, data, debiased=False, **given), dense()
    assert theirs.probability.min() < 0.02
    assert_allclose(ours.params, theirs.estimate, rtol=1e-5)
    assert_allclose(ours.std_errors, np.linalg.norm(theirs.influence), rtol=1e-5)
    near, far = dense(odds=2), dense(odds=1 / 2)
    ends = np.array([near.estimate, far.estimate])
    margins = 1.959964 * np.linalg.norm([near.influence, far.influence], axis=1)
    expected = [*ends, min(ends - margins), max(ends + margins)]
    assert_allclose(ours.sensitivity(2).tidy().iloc[0], expected, rtol=1e-5)


def test_every_covariance_carries_the_first_step():
    """Without overlap, leaving the treatment's logit out would shrink the first stage's error."""
    data = at_random(3, 1500).assign(g=np.arange(1500) % 150)
    data["d"] = data["d_true"].mask(data["y"] > 1)
    analytic = quiet(fit, designs.PLAIN, data, cov_type="clustered", clusters="g")
    for options in ({"cov_type": "jackknife"}, {"cov_type": "bootstrap", "reps": 1500, "seed": 1}):
        drawn = quiet(fit, designs.PLAIN, data, clusters="g", **options)
        assert_allclose(
            drawn.first_stage["std_error"], analytic.first_stage["std_error"], rtol=0.05
        )
    wild = quiet(fit, designs.PLAIN, data, clusters="g", cov_type="wild", seed=1)
    assert_allclose(wild._estimate.wild[0].spread, analytic.std_errors, rtol=1e-9)


TRUTHS = {
    "by the outcome": (designs.answers_by_outcome, designs.PLAIN, {}),
    "one-sided": (designs.one_sided, designs.PLAIN, {}),
    "a varying effect": (designs.varying_effect, designs.PLAIN, {}),
    "weights": (partial(at_random, weights=True), designs.PLAIN, {"weights": "w"}),
    "five arms": (partial(at_random, arms=5), "y ~ x + [d ~ C(z)]", {}),
    "a report": (partial(at_random, report=True), designs.PLAIN, {"predictors": "report"}),
    "clusters": (partial(at_random, clusters=200), designs.PLAIN, {"clusters": "g"}),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_the_t_statistic_is_standard_normal_at_the_truth(name):
    design, formula, options = TRUTHS[name]
    fits = [fit(formula, design(seed, n=1500), checks=False, **options) for seed in range(80)]
    tstats = np.array([(each.params.item() - 1) / each.std_errors.item() for each in fits])
    assert abs(tstats.mean()) < 0.35
    assert 0.77 < tstats.std() < 1.23


def test_the_answer_ignores_the_order_of_rows_and_the_units():
    data = at_random(4, 1200, group_size=40, weights=True)
    data["y"] = (data["y"] > 0.5) * 1.0  # Its residuals have ties.
    formula = "y ~ [d ~ z] | g"
    recoded = data[::-1].assign(z=7 - 3 * data["z"], w=1e4 * data["w"], y=1e6 + data["y"])
    assert_same(fit(formula, data, weights="w"), fit(formula, recoded, weights="w"), 1e-6)


def test_two_columns_are_read_as_one():
    data = at_random(5, 800)
    two = fit("y ~ x + [a + b ~ z]", data.assign(a=data["d"] == 1, b=data["d"] == 0))
    assert_same(two, fit(designs.PLAIN, data))


def test_a_predictor_may_have_gaps_and_any_name():
    data = at_random(6, 800, report=True)
    plain = fit(designs.PLAIN, data, predictors="report")
    assert plain.nobs == 800
    assert plain.params.item() != fit(designs.PLAIN, data).params.item()
    named = data.rename(columns={"report": "weight"})
    assert_same(fit(designs.PLAIN, named, predictors=["weight"]), plain)
    assert_same(fit(designs.PLAIN, data, predictors=data["report"][::-1]), plain)
    words = data.assign(report=data["report"].map({0: "none", 1: "some"}))
    assert_same(fit(designs.PLAIN, words, predictors="C(report)"), plain)


def test_a_learner_is_reproduced_by_its_seed_and_not_kept():
    data, forest = at_random(7, 500, curved=True), RandomForestClassifier(5, max_depth=3)
    first = quiet(fit, designs.PLAIN, data, learner=forest)
    assert_same(first, quiet(fit, designs.PLAIN, data, learner=forest, seed=first.seed))
    other = quiet(fit, designs.PLAIN, data, learner=forest, seed=first.seed + 1)
    assert other.params.item() != first.params.item()
    assert not hasattr(forest, "estimators_")
    assert b"sklearn" not in pickle.dumps(first)
    assert first.sensitivity(1).tidy()["lower"].item() == pytest.approx(first.params.item())


def test_a_learners_folds_hold_whole_clusters():
    sizes = []

    class Spy(LogisticRegression):
        def predict_proba(self, x):
            sizes.append(len(x))
            return super().predict_proba(x)

    data = at_random(8, 35 * 17, clusters=35).assign(g=np.arange(35 * 17) // 85)
    quiet(fit, designs.PLAIN, data, learner=Spy(), clusters="g", seed=1)
    assert sorted(sizes[:5]) == [85, 85, 85, 170, 170]


def test_the_table_names_each_assumption():
    data = designs.trial(1, n=1000)
    late = mrlate.MRLATE.from_formula(designs.PLAIN, data).fit()
    table = mrlate.compare([late, fit(designs.PLAIN, data)]).as_frame()
    assert table.loc["Assumption"].tolist() == ["missing by treatment", "missing at random"]
    assert "Assumption" not in mrlate.compare([late]).as_text()


def test_the_sensitivity_grows_from_the_estimate_to_the_worst_case():
    results = fit(designs.PLAIN, designs.answers_by_outcome(1))
    sensitivity = results.sensitivity([1, 1.01, 2, 50, 1e6, np.inf])
    table = sensitivity.tidy()
    assert_allclose(table.loc[1], [*results.params, *results.params, *results.conf_int().iloc[0]])
    assert table["lower"].is_monotonic_decreasing
    assert table["upper"].is_monotonic_increasing
    assert_allclose(table.iloc[-2], table.iloc[-1], rtol=0.01)
    assert_allclose(table.iloc[-1, :2], [*results.bounds()])
    assert "test of no effect" in " ".join(str(sensitivity.summary()).split())
    assert [label.get_text() for label in sensitivity.plot().get_xticklabels()][-1] == "Worst case"


def test_the_plot_of_overlap_shows_the_two_sides_of_a_cutoff():
    data = designs.discontinuity(1)
    data["d"] = data["d_true"].mask((data["z"] == 0) & (data.index % 2 == 0))
    ax = designs.DISCONTINUITY.fit(ImputedIV, data).plot("overlap")
    shares = {each.get_label(): each.get_data().values for each in ax.patches[1:]}
    assert shares["Encouraged"][16:].sum() > 0.99 * shares["Encouraged"].sum()
    assert shares["Not encouraged"][16:].sum() < 0.01 * shares["Not encouraged"].sum()
