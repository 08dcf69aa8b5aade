"""Effective clusters, joint tests, and errors that cannot be measured."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import mrlate
from mrlate import MRLATEWarning
from tests.helpers import fit, quiet, textbook
from tests.late.awkward import villages, with_noise

PLAIN = "y ~ x + [d ~ z]"


def effective(squares, groups):
    gamma = squares.groupby(groups).sum()
    return gamma.sum() ** 2 / (gamma**2).sum()


def test_effective_clusters_are_those_of_the_net_instrument(survey):
    def residualized(name):
        return smf.wls(f"{name} ~ x1 + C(k)", survey, weights=survey["w"]).fit().resid

    results = fit("y ~ x1 + [t ~ z] | k", survey, weights="w", clusters="g")
    assert results.effective_clusters == pytest.approx(
        effective((survey["w"] * residualized("z")) ** 2, survey["g"])
    )
    assert f"{results.effective_clusters:.1f} effective" in str(results.summary())
    nets = survey.assign(z=residualized("z"), z2=residualized("z2"))
    moved = smf.wls("I(t_a - t_b) ~ 0 + z + z2", nets, weights=survey["w"]).fit().fittedvalues
    two_way = fit("y ~ x1 + [t ~ z + z2] | k", survey, weights="w", clusters=["g", "h"])
    assert two_way.effective_clusters == pytest.approx(
        effective((survey["w"] * moved) ** 2, survey["h"])
    )
    assert fit("y ~ [t ~ z]", survey, weights="w").effective_clusters is None


def test_every_estimator_counts_them(survey):
    sizes = effective(survey["w"] * 0 + 1, survey["g"])
    draws = {"clusters": "g", "reps": 5, "seed": 1}
    plain = mrlate.MinimumBiased.from_formula("y ~ x1 + [d ~ z]", survey)
    assert quiet(plain.fit, **draws).effective_clusters == pytest.approx(sizes)
    assert mrlate.bootstrap(lambda d: d["y"].mean(), survey, **draws).effective_clusters == (
        pytest.approx(sizes)
    )
    misclassified = mrlate.MisclassifiedIV.from_formula("y ~ [d ~ z]", survey)
    assert quiet(misclassified.fit, clusters="g").effective_clusters == pytest.approx(
        fit("y ~ [d ~ z]", survey, clusters="g").effective_clusters
    )


def test_many_clusters_of_which_few_count_are_warned_of():
    data = villages(1, 50, assigned=3)
    with pytest.warns(MRLATEWarning, match=r"only 3\.\d effective clusters.*default errors"):
        textbook(PLAIN, data, clusters="village")
    model = mrlate.MisclassifiedIV.from_formula("y ~ [true ~ z]", data)
    notes = " ".join(quiet(model.fit, clusters="village").warnings)
    assert (
        "effective clusters, so the standard errors may be much too small. Treat the intervals"
        in notes
    )
    assert not textbook(PLAIN, villages(1, 50), clusters="village").warnings


def test_weights_that_leave_few_rows_in_charge(survey):
    survey.loc[:9, "w"] *= 300
    with pytest.warns(MRLATEWarning, match="few rows in charge"):
        textbook("y ~ [t ~ z]", survey, weights="w", checks=False)
    assert not textbook("y ~ [t ~ z]", survey.tail(18), checks=False, weights="w").warnings


def test_the_warning_gives_the_effective_number_only_where_it_is_much_less():
    equal, unequal = (
        quiet(textbook, PLAIN, villages(1, 12, s), clusters="village") for s in (0, 1)
    )
    assert "count as" not in equal.warnings[0]
    assert f"count as {unequal.effective_clusters:.1f} equal" in unequal.warnings[0]


@pytest.mark.parametrize("debiased", [False, True])
def test_a_joint_test_is_hotellings(debiased):
    data, controls = with_noise(villages(1, 25), 11)
    results = quiet(
        textbook, f"y ~ {controls} + [d ~ z]", data, clusters="village", debiased=debiased
    )
    test = results.balance_test()
    plain = test.stat * 25 / 24 if debiased else test.stat
    assert test.pval == pytest.approx(stats.f(12, 13).sf(plain * 13 / (12 * 25)))
    slopes = quiet(textbook, PLAIN, data, interact="x", clusters="village", debiased=False)
    both = slopes.wald_test(np.eye(2), [1, 0])
    assert both.pval == pytest.approx(stats.f(2, both.df_denom).sf(both.f_stat))
    assert (both.df_denom, both.f_stat) == pytest.approx((23, both.stat * 23 / 50), rel=0.05)
    assert slopes.wald_test([[0, 1]]).pval == pytest.approx(slopes.pvalues.iloc[1])


def test_unequal_clusters_count_as_their_effective_number():
    data, controls = with_noise(villages(1, 25, 1.0), 2)
    results = quiet(textbook, f"y ~ {controls} + [d ~ z]", data, clusters="village")
    test, count = results.balance_test(), results.effective_clusters
    assert count < 20
    assert test.pval == pytest.approx(
        stats.f(3, count - 3).sf(test.stat * (count - 3) / (3 * count))
    )


@pytest.mark.parametrize("spread", [0, 0.5])
def test_the_balance_test_keeps_its_size_with_many_controls(spread):
    def pvalue(seed):
        data, controls = with_noise(villages(seed, 25, spread), 11, seed)
        formula = f"y ~ {controls} + [d ~ z]"
        return quiet(fit, formula, data, clusters="village", checks=False).balance_test().pval

    assert np.mean([pvalue(seed) < 0.05 for seed in range(100)]) <= 0.08


def test_as_many_restrictions_as_clusters_give_nan_and_the_reason():
    data, controls = with_noise(villages(1, 6), 5)
    results = quiet(fit, f"y ~ {controls} + [d ~ z]", data, clusters="village")
    slopes = quiet(fit, PLAIN, data, interact=controls, clusters="village")
    for test in (results.balance_test(), slopes.wald_test()):
        assert np.isnan(test.pval)
        assert "clusters" in test.advice


@pytest.mark.parametrize("controls", ["1", "x1"])
@pytest.mark.parametrize("clusters", ["k", ["k", "g"]], ids=str)
def test_slopes_of_single_clusters_have_no_error(survey, controls, clusters):
    results = quiet(
        textbook, f"y ~ {controls} + [t ~ z]", survey, interact="C(k) + x2", clusters=clusters
    )
    assert results.std_errors.isna().tolist() == [False, True, True, True, False]
    assert results.pvalues.isna().sum() == results.conf_int()["lower"].isna().sum() == 3
    assert "No standard error exists" in str(results)
    by_default = fit(
        f"y ~ {controls} + [t ~ z]", survey, interact="C(k) + x2", clusters=clusters, checks=False
    )
    assert by_default.std_errors.isna().tolist() == [False, True, True, True, False]


def test_two_clusters_that_are_the_two_arms_give_no_error(survey):
    results = quiet(textbook, "y ~ [t ~ z]", survey, clusters="z")
    assert results.std_errors.isna().all()
    assert "which the model fits by itself" in " ".join(str(results.summary()).split())


def test_a_bootstrap_draws_small_groups_whole_and_a_jackknife_that_splits_them_warns(survey):
    data = survey.assign(pair=survey.index // 2, four=survey.index // 4).head(400)
    draws = {"cov_type": "bootstrap", "reps": 20, "seed": 1, "checks": False}
    for effects, whole in ("pair", "pair"), ("pair + four", "four"):
        formula = f"y ~ [t ~ z] | {effects}"
        results = fit(formula, data, **draws)
        assert results.draws.equals(fit(formula, data, clusters=whole, **draws).draws)
        assert f"bootstrap over clusters of {whole}" in str(results)
    assert "bootstrap over rows" in str(fit("y ~ [t ~ z] | k", data, **draws))
    with pytest.warns(MRLATEWarning, match="clusters='pair'"):
        fit("y ~ [t ~ z] | pair", data, cov_type="jackknife", checks=False)
