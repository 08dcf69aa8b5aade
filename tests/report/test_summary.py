"""A summary puts the most severe warning first, fits a screen, and shows no false digits."""

import csv
import io
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import mrlate
from mrlate import MRLATE, ImputedIV, InputError, LinearIV
from mrlate.report._tables import interval_text, number, with_error
from tests.examples import one_of_each
from tests.helpers import quiet

SCREEN = 50


def troubled(chance):
    """Real data with effects, 15 controls, few clusters and a collinear term."""
    data = mrlate.datasets.load_401k()
    data["t"] = data["p401k"].mask(np.random.default_rng(0).random(len(data)) < data.eval(chance))
    formula = "nettfa ~ inc + I(2 * inc) + marr + male + C(fsize) + [t ~ e401k] | age"
    model = mrlate.MRLATE.from_formula(formula, data)
    with pytest.warns(mrlate.MRLATEWarning) as given:
        results = model.fit(cov_type="clustered", clusters="fsize")
    assert tuple(str(each.message) for each in given) == results.warnings
    return results


def assert_in_order(shown, *phrases):
    text = " ".join(str(shown).split())
    places = [text.index(phrase) for phrase in phrases]
    assert places == sorted(places)


def test_the_most_severe_warning_comes_first():
    results = troubled("0.4 * e401k")
    for shown in (results, pickle.loads(pickle.dumps(results.remove_data()))):
        assert_in_order(shown, "one arm", "only 13 clusters", "as collinear")


def test_every_estimator_orders_its_warnings():
    def spoilt(data):
        x = np.random.default_rng(0).normal(size=len(data))
        return data.assign(a=np.where(data.index < 5, -999, x), b=x, c=2 * x, g=data.index % 8)

    simulate, controls = mrlate.simulate, "a + b + c"
    reports = spoilt(simulate.misclassified_treatment(500, effect=3, seed=1))
    spending = spoilt(simulate.linked_surveys(600, 1, seed=1)[0])
    checked = spoilt(simulate.validated_treatment(2000, probability=0.3, seed=1))
    models = [
        mrlate.MisclassifiedIV.from_formula(f"y ~ {controls} + [t ~ z]", reports, rates=(0.1, 0.1)),
        mrlate.ValidatedIV.from_formula(f"y ~ {controls} + [d ~ z]", checked, proxy="flag"),
        mrlate.ResourceShares.from_formula(
            "w_women + w_men ~ age + b + c", spending, expenditure="total"
        ),
    ]
    fits = [quiet(model.fit, clusters="g", debiased=False) for model in models]
    model = mrlate.MinimumBiased.from_formula("y ~ b + c + [t ~ z]", reports)
    fits.append(quiet(model.fit, clusters="g", reps=5, seed=1))
    formula = f"y ~ {controls} + [t ~ z]"
    fits.append(
        quiet(
            mrlate.band_sensitivity,
            formula,
            reports,
            cutoff=0.5,
            bands=0,
            clusters="g",
            debiased=False,
        )
    )
    for results in fits:
        doubt = ["'a' is -999"] * (controls in str(results))
        assert_in_order(results, *doubt, "only 8 clusters", "as collinear")


def test_an_ordinary_summary_fits_a_screen():
    ordinary = troubled("0.1 + 0.3 * p401k")
    for results in (ordinary, *one_of_each().values()):
        assert len(str(results).splitlines()) <= SCREEN
    assert "controls lists all 15" in " ".join(str(ordinary).split())


@pytest.mark.parametrize(
    ("row", "shown"),
    [
        ((2524.6252, 62155.939, -132031.7471, 105098.8266), "2525 62156 -132032 105099"),
        ((0.307966, 0.031144, 0.246925, 0.369007), "0.308 0.031 0.247 0.369"),
        ((1.2345, 0.0996), "1.23 0.10"),
        ((-0.0001, 0.5), "0.00 0.50"),
        ((0.196, 0.1, -0.0004, 0.392), "0.20 0.10 -0.0004 0.39"),  # It still holds zero.
        ((1.234, 5000, 0.81, 1.73), "1.23 5000 0.81 1.73"),  # One draw ran away.
        ((1.234, 0.2, -np.inf, np.inf), "1.23 0.20 -inf inf"),
        ((1.23456e-9, 2.2e-11), "1.235e-09 2.2e-11"),
        ((1.23456e13, 2.2e11), "12345600000000 220000000000"),
        ((1.23456e19, 2.2e17), "1.235e+19 2.2e+17"),
        ((2736.6, 1450.2), "2737 1450"),
        ((123456.7, np.nan), "123457 n/a"),
        ((12.3456, np.nan, np.nan, np.nan), "12.35 n/a n/a n/a"),
        ((0.1, 0.0), "0.1000 0"),
    ],
)
def test_digits_follow_the_error(row, shown):
    assert " ".join(with_error(*row)) == shown


def test_an_intervals_digits_follow_its_width():
    assert interval_text(0.74331, 1.41129) == "[0.74, 1.41]"
    assert interval_text(-np.inf, 1.41129) == "(-inf, 1.411]"


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.integers(-30, 30))
def test_rounding_moves_a_value_by_a_twentieth_of_its_error_at_most(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    assert abs(float(number(value, error)) - value) <= 0.051 * error


def test_csv_keeps_every_digit():
    for name, results in one_of_each().items():
        for shown in (results, pickle.loads(pickle.dumps(results.remove_data()))):
            cells = {c for row in csv.reader(io.StringIO(shown.summary.as_csv())) for c in row}
            assert repr(float(results.params.iloc[0])) in cells, name


def test_chance_is_blamed_for_missing_the_range_only_if_no_check_warns():
    data = mrlate.datasets.load_401k()
    hidden = np.random.default_rng(0).random(len(data)) < 0.1 + 0.3 * data["p401k"]
    formula = "nettfa ~ inc + age + marr + fsize + [t ~ e401k]"
    sound = mrlate.MRLATE.from_formula(formula, data.assign(t=data["p401k"].mask(hidden))).fit()
    unknown = np.random.default_rng(0).random(len(data)) < 0.5 * data["p401k"] * (
        data["nettfa"] > 5
    )
    biased = quiet(
        mrlate.MRLATE.from_formula(formula, data.assign(t=data["p401k"].mask(unknown))).fit
    )
    for results in (sound, biased):
        assert results.params["t"] < results.bounds(misreporting=False).lower
        assert ("sampling error" in " ".join(str(results).split())) == (results is sound)


def row(shown, label):
    (line,) = (line for line in str(shown).splitlines() if line.startswith(f"{label} "))
    return line.removeprefix(label).split()


@pytest.mark.parametrize("model", [MRLATE, ImputedIV, LinearIV])
def test_the_reduced_form_to_any_digits(survey, model):
    results = quiet(model.from_formula("y ~ x1 + [t ~ z]", survey).fit, cov_type="robust")
    theirs = smf.ols("y ~ x1 + z", survey[results.sample]).fit(cov_type="HC0")
    for shown in results, results.remove_data():
        cells = row(shown.summary(digits=6), "Reduced form")
        assert cells[:2] == [f"{theirs.params['z']:.6f}", f"{theirs.bse['z']:.6f}"]
        assert cells[2:4] == row(shown.summary, "Reduced form")[2:4]
    with pytest.raises(InputError, match="digits"):
        results.summary(digits=-1)


def test_each_kind_of_bounds_has_one_name(survey):
    late, imputed = (each.from_formula("y ~ [t ~ z]", survey).fit() for each in (MRLATE, ImputedIV))
    worst = imputed.bounds()
    assert str(worst).startswith("Worst-case bounds on")
    assert row(late.summary(digits=5), "Worst-case bounds")[0] == f"[{worst.lower:.5f},"
    assert str(late.bounds()).startswith("Misreporting bounds on")
    assert str(late.bounds(misreporting=False)).startswith("Exclusion bounds on")
    assert row(late.bounds(misreporting=False), "Worst-case bounds:")


@pytest.mark.parametrize("plus", [" + ", "+"])
def test_a_formula_is_wrapped_between_terms(survey, plus):
    terms = [f"I(x1 * x2 ** {power} + age - {power})" for power in range(1, 7)]
    text = str(LinearIV.from_formula(f"y ~ {plus.join(terms)} | g", survey).fit())
    formula = text[text.index("Formula") : text.index("Absorbed")]
    assert all(term in formula for term in terms)
    assert formula.count("\n") > 1


def test_what_is_zero_by_construction_has_no_test(survey):
    survey["used"] = survey["d"] * survey["z"]  # Nobody could without the offer.
    results = LinearIV.from_formula("used ~ z * x1", survey).fit()
    for shown in results, results.remove_data():
        assert row(shown, "Intercept") == row(shown, "x1") == ["0"]
        assert mrlate.compare(shown, stars=True).as_frame().loc["x1"].item() == "0.000"
        assert shown.params["x1"] == 0
        assert shown.pvalues.isna().tolist() == [True, False, True, False]
        assert shown.tidy()["pvalue"].equals(shown.pvalues)
        assert np.isnan(shown.wald_test("x1 = 0").pval)
    assert results.f_statistic.stat == pytest.approx(results.wald_test("z = z:x1 = 0").f_stat)
    late = MRLATE.from_formula("I(used * age) ~ [used ~ z]", survey).fit()
    assert row(late, "Compliers, untreated") == ["0"]
    # A coefficient that is tiny by its units keeps its test.
    assert (
        len(row(LinearIV.from_formula("y ~ huge", survey.eval("huge = 1e14 * x1")).fit(), "huge"))
        == 6
    )
    varying = MRLATE.from_formula("y ~ [d ~ z]", survey.eval("huge = 1e14 * x1"), interact="huge")
    assert quiet(varying.fit).pvalues.notna().all()


@pytest.mark.parametrize("formula", ["I(2 * x1) ~ x1 + [d ~ z]", "I(g**2) ~ [t ~ z] | g"])
def test_mr_late_does_not_test_what_rounding_leaves_of_an_outcome(survey, formula):
    with pytest.raises(mrlate.InputError, match="none of its variation is left"):
        MRLATE.from_formula(formula, survey).fit()


@pytest.mark.parametrize("scanned", [False, True])
def test_reports_that_disagree_are_counted_apart(survey, tmp_path, scanned):
    survey["second_report"] = survey["d"].mask(survey["x2"] > 1, 1 - survey["d"])
    survey["g"] = survey["g"].mask(survey["h"] == 0)
    survey.to_parquet(tmp_path / "a.parquet")
    source = mrlate.scan(tmp_path, block_rows=500) if scanned else survey
    model = MRLATE.from_formula("y ~ [agreement(t, second_report) ~ z]", source)
    results, used = quiet(model.fit, clusters="g"), survey.dropna(subset="g")
    disagree, lacking = (used["t"] == 1 - used["second_report"]).sum(), used["t"].isna().sum()
    assert f"{disagree} disagree, and {lacking} lack a report" in str(results)
    assert max(map(len, str(results).splitlines())) <= 80
