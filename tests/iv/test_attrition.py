"""attrition() against a literal sort and trim, other libraries and known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATE, ImputedIV, InputError, LinearIV, ValidatedIV
from tests.designs import PLAIN, attrition
from tests.helpers import quiet

pytestmark = pytest.mark.filterwarnings("ignore:The instrument predicts whose outcome")


def fit(data, formula=PLAIN, model=LinearIV, weights=None, **options):
    return model.from_formula(formula, data, weights=weights).fit(**options)


def words(results):
    return " ".join(str(results).split())


def with_extras(data):
    row = np.arange(len(data))
    return data.assign(w=0.5 + row % 7 / 3, g=row % 30, k=row // 100, z2=row % 3 // 2 + data["z"])


def sorted_and_trimmed(data):
    """Lee's bounds: keep the lowest, or the highest, rows of the arm that is seen more."""
    rates = [np.average(arm["y"].notna(), weights=arm["w"]) for _, arm in data.groupby("z")]
    more = int(np.argmax(rates))
    cut, whole = (data[data["z"] == arm].dropna() for arm in (more, 1 - more))
    means = []
    for ascending in (True, False):
        rows = cut.sort_values("y", ascending=ascending)
        room = min(rates) / max(rates) * rows["w"].sum() - (rows["w"].cumsum() - rows["w"])
        means.append(np.average(rows["y"], weights=np.clip(room, 0, rows["w"])))
    gaps = np.array(means) - np.average(whole["y"], weights=whole["w"])
    return np.sort(gaps if more else -gaps), 1 - min(rates) / max(rates)


@pytest.mark.parametrize("gap", [0.5, -0.5])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("outcome", ["y", "y.round()", "1.0 * (y > 0.5)"])
def test_with_full_compliance_they_are_lees_bounds(outcome, weighted, gap):
    data = with_extras(attrition(1, "arm", gap, n=700))
    data = data.assign(y=data.eval(outcome).where(data["y"].notna()), d=data["z"])
    data["w"] = data["w"] if weighted else 1.0
    ends, share = sorted_and_trimmed(data)
    table = fit(data, "y ~ [d ~ z]", weights="w" if weighted else None).attrition().tidy()
    assert_allclose(table[["lower", "upper", "trimmed"]], [[*ends, share]] * 2, atol=1e-10)
    assert_allclose([*fit(data, "y ~ z", weights="w").attrition().itt], ends, atol=1e-10)


@pytest.mark.parametrize("instrument", ["z", "z2"])
def test_each_end_is_2sls_at_the_best_cutoff(instrument):
    data = with_extras(attrition(2, "lowest", n=500))
    seen, y = data["y"].notna(), data["y"].fillna(0)
    a, b = seen * data["d"], seen * (1 - data["d"])
    pulls = data["w"] * smf.wls(f"{instrument} ~ x + C(k)", data, weights=data["w"]).fit().resid
    expected = []
    for clip, best in (np.minimum, max), (np.maximum, min):
        outcomes = [(y - q) * b + clip(y - q, 0) * a for q in y[a == 1]]
        rows = data.assign(end=best(outcomes, key=pulls.dot), kept=-b)
        model = IV2SLS.from_formula(
            f"end ~ 1 + x + C(k) + [kept ~ {instrument}]", rows, weights=rows["w"]
        )
        theirs = model.fit(cov_type="clustered", clusters=rows["g"])
        expected.append([theirs.params["kept"], theirs.std_errors["kept"]])
    formula = f"y ~ x + [d ~ {instrument}] | k"
    ours = fit(data, formula, weights="w", clusters="g", debiased=False).attrition().tidy()
    assert_allclose(ours.loc["late"].iloc[:4], np.ravel(expected, "F"), rtol=1e-8)


@pytest.mark.parametrize("instruments", ["z", "z + z2"])
def test_the_test_is_the_regression_of_being_seen(instruments):
    data = with_extras(attrition(3, gap=0.1)).assign(seen=lambda rows: 1 * rows["y"].notna())
    theirs = smf.wls(f"seen ~ x + {instruments}", data, weights=data["w"]).fit(cov_type="HC0")
    theirs = theirs.wald_test(instruments.replace(" +", ","), use_f=False, scalar=True)
    ours = fit(data, f"y ~ x + [d ~ {instruments}]", weights="w", cov_type="robust").attrition()
    assert_allclose([ours.test.stat, ours.test.pval], [theirs.statistic, theirs.pvalue])
    assert ours.seen["rows"].sum() == len(data)


@pytest.mark.parametrize(("gap", "end"), [(0.5, "upper"), (-0.5, "lower")])
def test_the_truth_is_at_an_end_when_the_lowest_leave(gap, end):
    found = fit(attrition(4, "lowest", gap, both=True, n=200_000)).attrition().tidy().loc["late"]
    assert found[end] == pytest.approx(1, abs=3 * found[f"{end}_std_error"])
    assert found["upper"] - found["lower"] > 0.4


def test_every_estimator_gives_the_same():
    data = with_extras(attrition(5, both=True, n=1500)).assign(flag=lambda rows: rows["z"])
    formula = f"{PLAIN} | k"
    models = [
        MRLATE.from_formula(formula, data),
        MRLATE.from_formula(formula, data, missing_outcome="keep"),
        ImputedIV.from_formula(formula, data),
        ValidatedIV.from_formula(formula, data, proxy="flag", probability=1),
    ]
    expected = fit(data, formula, clusters="g").attrition().tidy()
    for model in models:
        assert_allclose(quiet(model.fit, clusters="g").attrition().tidy(), expected)
    ols = fit(data, "y ~ x + z + x:z | k", clusters="g")
    assert_allclose(ols.attrition("z").tidy().loc["itt"], expected.loc["itt"])
    with pytest.raises(InputError, match="name the regressor"):
        ols.attrition()


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "unadjusted"},
        {"cov_type": "kernel", "bandwidth": 2},
        {"cov_type": "jackknife", "clusters": "g"},
        {"cov_type": "bootstrap", "reps": 200, "seed": 1},
        {"cov_type": "wild", "clusters": "g", "reps": 199, "seed": 1},
        {"clusters": ["g", "k"]},
    ],
)
def test_every_covariance(options):
    data = with_extras(attrition(6, "error"))
    usual, other = fit(data).attrition().tidy(), fit(data, **options).attrition().tidy()
    assert_allclose(other[["lower", "upper"]], usual[["lower", "upper"]])
    assert_allclose(other.filter(like="std_error"), usual.filter(like="std_error"), rtol=0.4)
    assert_allclose(other.filter(like="conf"), usual.filter(like="conf"), atol=0.15)


def test_without_errors_there_are_bounds_and_no_test():
    found = fit(attrition(6), cov_type="none").attrition()
    assert found.late.lower < found.late.upper
    assert found.late.confidence_set is None
    assert "cov_type" in found.test.advice


def test_the_coding_of_the_instrument_and_the_outcome_is_immaterial():
    data = attrition(7, "error", n=1000)
    plain = fit(data).attrition().tidy()
    recoded = fit(data[::-1].assign(z=5 - 3 * data["z"], y=1e6 - data["y"])).attrition().tidy()
    assert_allclose(recoded.loc["late", ["upper", "lower"]], -plain.loc["late"][:2], rtol=1e-7)
    assert_allclose(recoded.loc["itt"], plain.loc["itt"], rtol=1e-6)
    scaled = fit(data, PLAIN.replace("y", "scale(y)")).attrition().tidy()
    assert_allclose(scaled["lower"] * data["y"].std(), plain["lower"], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "model", "absent", "reason"),
    [
        ("y ~ [dose ~ z]", LinearIV, ["late"], "treatment that is 1 or 0"),
        ("y ~ [d + dose ~ z + z2]", LinearIV, ["itt", "late"], "treatment that is 1 or 0"),
        ("y ~ [some ~ z]", MRLATE, ["late"], "the treatment of every row that has an outcome"),
        ("y ~ [some ~ z]", LinearIV, ["late"], "the treatment of every row that has an outcome"),
        ("y ~ [d ~ z + z2]", MRLATE, ["itt"], "one instrument with two values"),
        ("y ~ [d ~ leave_out(z2)]", MRLATE, ["itt"], "one instrument with two values"),
        ("y ~ [d ~ asked]", MRLATE, ["itt", "late"], "lack the instrument too"),
    ],
)
def test_a_part_that_does_not_apply_says_why(formula, model, absent, reason):
    data = with_extras(attrition(8, n=1000))
    data = data.assign(dose=data["d"] + data["x"], some=data["d"].mask(data["g"] < 3))
    data["asked"] = data["z"].where(data["y"].notna())
    found = quiet(fit, data, formula, model).attrition()
    assert [name for name in ("itt", "late") if getattr(found, name) is None] == absent
    assert found.tidy().loc[absent].isna().all(axis=None)
    assert reason in words(found)


def test_a_scan_has_the_share_and_no_more(tmp_path):
    data = attrition(9, n=500)
    data.to_parquet(tmp_path / "rows.parquet")
    results = fit(mrlate.scan(tmp_path / "rows.parquet"), model=MRLATE)
    assert f"No outcome {data['y'].isna().sum()} " in words(results)
    assert "all rows at once" in results.attrition().reasons["late"]


def test_what_was_measured_in_the_follow_up_is_left_out():
    data = with_extras(attrition(10, n=1000))
    expected = fit(data).attrition().tidy()
    data[["w", "k", "z2"]] = data[["w", "k", "z2"]].where(data["y"].notna(), axis=0)
    found = fit(data, "y ~ x + I(w * g) + [d ~ z] | k", weights="w").attrition()
    assert_allclose(found.tidy(), expected)
    assert "along with the outcome: 'I(w * g)', 'k', the weights" in words(found)
    assert "lack the cluster 'k'" in fit(data, clusters="k").attrition().reasons["itt"]


def test_data_that_were_edited_are_not_read_again():
    columns = {name: column.to_numpy(copy=True) for name, column in attrition(11, n=500).items()}
    model = LinearIV.from_formula(PLAIN, pd.DataFrame(columns, copy=False))
    before = model.fit().attrition()
    columns["y"][:] = np.roll(columns["y"], 1)
    after = model.fit().attrition()
    if pd.__version__ < "3":  # The model then holds a copy.
        assert_allclose([*after.late], [*before.late])
    else:
        assert "have changed" in after.reasons["late"]


def test_with_no_outcome_missing_the_bounds_are_the_estimate():
    results = fit(attrition(12, n=500).dropna())
    assert "No outcome" not in words(results)
    assert_allclose([*results.attrition().late], [results.params["d"]] * 2)


def test_the_summary_claims_no_more_than_it_covers():
    data = attrition(13, "nothing", n=1000)
    results = fit(data.assign(d=data["d"].mask(data.index % 9 == 0)), model=MRLATE)
    assert f"of 1,000 rows; equal attrition: p-value {results.attrition().test.pval:.4f}" in words(
        results
    )
    assert "complete data" not in words(results)
    assert "if the missing outcomes cause no bias" in words(results)
    assert "attrition()" in results.bounds(misreporting=False).assumptions[-1]


def test_the_warning_needs_unequal_attrition_and_wide_bounds():
    def is_warned(data, **options):
        return "differential-attrition" in [each.code for each in fit(data, **options).warnings]

    assert is_warned(attrition(1))
    assert not is_warned(attrition(1), checks=False)
    assert sum(is_warned(attrition(seed, "nothing", n=500)) for seed in range(100)) <= 2
    few = attrition(1).dropna().reset_index(drop=True)
    few["y"] = (1.0 * (few["y"] > 1)).mask((few["z"] == 1) & (few.index < 25))
    assert fit(few).attrition().test.pval < 0.005
    assert not is_warned(few)


def test_a_difference_in_differences_is_warned_of():
    data = attrition(14).assign(state=np.arange(4000) % 20, year=np.arange(4000) // 400)
    data["z"] = 1 * (data["year"] > data["state"] / 2)
    results = quiet(fit, data, "y ~ z | state + year")
    with pytest.warns(mrlate.AssumptionWarning, match="parallel trends"):
        results.attrition()


def test_a_table_shows_the_bounds_and_they_can_be_stored():
    data = attrition(15, "error")
    some = data.assign(d=data["d"].mask(data.index % 9 == 0))
    fits = [fit(data, "y ~ x + z"), fit(data), fit(some, model=MRLATE, checks=False)]
    fits.append(fit(data.dropna()))
    found = fits[1].attrition()
    itt, late = (f"[{lower:.3f}, {upper:.3f}]" for lower, upper in (found.itt, found.late))
    stored = pickle.loads(pickle.dumps([fits[0], fits[1].remove_data(), *fits[2:]]))
    for each in (fits, stored):
        table = mrlate.compare(each, keep=["z", "d"], statistics=["Attrition bounds"], digits=3)
        assert table.as_frame().loc["Attrition bounds"].tolist() == [itt, late, f"{itt} (ITT)", ""]
    assert str(stored[1].attrition()) == str(pickle.loads(pickle.dumps(found))) == str(found)
    assert fits[1].attrition(0.9).late.confidence_set.upper < found.late.confidence_set.upper


def test_linear_iv_describes_the_compliers_as_mrlate_does():
    data = with_extras(attrition(16, n=1000).dropna())
    covariates = data[["w", "x"]].assign(gaps=data["g"].mask(data["g"] < 5))
    ours, theirs = (fit(data, model=model).compliers(covariates) for model in (LinearIV, MRLATE))
    pd.testing.assert_frame_equal(ours, theirs)
    with pytest.raises(InputError, match="1 or 0"):
        fit(data, "y ~ x + [z2 ~ z]").compliers()
