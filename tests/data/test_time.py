"""Kernel errors, lags and trends on series and panels: each is right, or is pointed out."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mrlate
from tests.helpers import assert_same, fit, quiet, textbook

PLAIN = "y ~ x + [d ~ z]"


def make_panel(units, periods, seed=0):
    """Sorted by unit and year."""
    data = mrlate.simulate.sites(units * periods, size=periods, seed=seed)[["y", "x", "z", "d"]]
    return data.assign(unit=data.index // periods, year=2000 + data.index % periods)


PANEL = make_panel(40, 15)
ROWS = PANEL[["y", "x", "z", "d"]]
DAYS = pd.date_range("2000-01-01", periods=len(ROWS))
UNNAMED = PANEL.rename(columns={"year": "tt"})


def shuffled(data):
    return data.sample(frac=1, random_state=0)


SERIES = {
    "no dates": ROWS,
    "index of dates": ROWS.set_index(DAYS),
    "index of periods": ROWS.set_index(DAYS.to_period("D")),
    "dates as text": ROWS.assign(date=DAYS.strftime("%Y-%m-%d")),
    "dates that do not sort": ROWS.assign(date=DAYS.strftime("%m/%d/%Y")),
    "one unit of a panel": ROWS.set_index(pd.MultiIndex.from_product([["US"], ROWS.index])),
    "sorted by date": shuffled(ROWS).assign(date=DAYS),
    "year and month": ROWS.assign(year=ROWS.index // 12 + 1970, month=ROWS.index % 12 + 1),
    "year and quarter as index": ROWS.set_index(
        pd.MultiIndex.from_product([range(1850, 2000), range(1, 5)], names=["year", "quarter"])
    ),
    "month alone": ROWS.assign(month=ROWS.index % 12 + 1, full_time=ROWS["z"]),
    "another date beside": ROWS.assign(revised=shuffled(DAYS.to_series()).array, date=DAYS),
    "with gaps": ROWS.set_index(DAYS)[ROWS["x"].to_numpy() < 1],
    "polars": pl.from_pandas(ROWS.assign(date=DAYS)),
}
DISORDERED = {
    "shuffled": shuffled(ROWS),
    "shuffled column of dates": shuffled(ROWS.assign(when=DAYS)).reset_index(drop=True),
    "shuffled polars": pl.from_pandas(shuffled(ROWS.assign(date=DAYS))),
    "panel": PANEL,
    "panel by year": PANEL.sort_values("year", ignore_index=True),
    "panel of months": PANEL.rename(columns={"year": "Month"}),
    "units as index": UNNAMED.set_index("unit"),
    "panel of quarters": UNNAMED.assign(
        q=pd.period_range("2000Q1", periods=15, freq="Q")[PANEL.index % 15]
    ),
}
REFUSED = {
    "shuffled dates": shuffled(ROWS.set_index(DAYS)),
    "repeated dates": ROWS.set_index(DAYS[ROWS.index // 40]),
    "panel": PANEL.set_index(["unit", "year"]),
    "unnamed periods": UNNAMED.set_index(["unit", "tt"]),
}


def codes(formula, data, **options):
    return [warning.code for warning in quiet(fit, formula, data, checks=False, **options).warnings]


@pytest.mark.parametrize("name", SERIES)
def test_one_series_in_order_draws_no_warning(name):
    assert codes("y ~ lag(x) + x.diff() + [d ~ z]", SERIES[name], cov_type="kernel") == []


@pytest.mark.parametrize("name", DISORDERED)
def test_any_other_order_is_pointed_out(name):
    assert codes(PLAIN, DISORDERED[name], cov_type="kernel") == ["shift-order"]
    assert codes("y ~ lag(x) + [d ~ z]", DISORDERED[name]) == ["shift-order"]
    assert codes("y ~ I(x - x.mean()) + [d ~ z]", DISORDERED[name]) == []


@pytest.mark.parametrize("name", REFUSED)
def test_an_index_that_contradicts_the_order_is_refused(name):
    with pytest.raises(mrlate.InputError, match=r"Kernel errors.*index.*clusters="):
        codes(PLAIN, REFUSED[name], cov_type="kernel")
    with pytest.raises(mrlate.InputError, match=r"neighbouring rows.*index.*groupby"):
        codes("y ~ lag(x) + [d ~ z]", REFUSED[name])


def test_a_kernel_allows_a_few_rows_to_share_a_date():
    assert codes(PLAIN, ROWS.set_index(DAYS[ROWS.index * 9 // 10]), cov_type="kernel") == []


def test_sorting_by_date_gives_the_errors_of_the_series():
    mended = DISORDERED["shuffled column of dates"].set_index("when").sort_index()
    assert_same(fit(PLAIN, mended, cov_type="kernel"), fit(PLAIN, ROWS, cov_type="kernel"))


def test_time_may_run_backwards_for_a_kernel_but_not_for_a_lag():
    backwards = SERIES["index of dates"][::-1]
    assert codes(PLAIN, backwards, cov_type="kernel") == []
    with pytest.raises(mrlate.InputError, match="out of order"):
        codes("y ~ lag(x) + [d ~ z]", backwards)


def test_the_bands_share_the_warning():
    with pytest.warns(mrlate.InputWarning, match="as in a panel"):
        mrlate.band_sensitivity(
            "y ~ [s ~ z]", PANEL.eval("s = d + x / 9"), cutoff=0.5, cov_type="kernel", checks=False
        )


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
@pytest.mark.parametrize("bandwidth", [12, 60, 200, 599, 5000, 1e12])
def test_a_bandwidth_near_the_number_of_rows(kernel, bandwidth):
    found = codes(PLAIN, ROWS, cov_type="kernel", kernel=kernel, bandwidth=bandwidth)
    assert found == (["wide-bandwidth"] if bandwidth > 60 else [])


@pytest.mark.parametrize(
    "term",
    [
        "x.shift(-2)",
        "x.diff()",
        "x.cumsum()",
        "I(x.rolling(3).mean())",
        "I(x.where(z > 0).ffill().fillna(0))",
        "I(x.groupby(unit).cumsum().shift())",
        "np.roll(x, 1)",
    ],
)
def test_any_term_that_crosses_units(term):
    with pytest.warns(mrlate.InputWarning, match="neighbouring rows.*groupby") as caught:
        mrlate.MRLATE.from_formula(f"y ~ {term} + [d ~ z]", PANEL).fit(checks=False)
    assert len(caught) == 1


def test_a_lag_over_all_rows_is_doubted_in_a_model_with_groups():
    formula = "y ~ lag(x) + [d ~ z]"
    assert codes(f"{formula} | unit", UNNAMED) == ["shift-order"]
    assert codes(formula, UNNAMED, clusters="unit") == ["shift-order"]
    assert codes(f"{formula} | tt", UNNAMED.set_index(DAYS)) == []


def test_a_lag_inside_a_function_is_known_by_its_first_row():
    def previous(x):
        return x.shift()

    with pytest.warns(mrlate.InputWarning, match="undefined in 1 row.*lag inside a function"):
        mrlate.MRLATE.from_formula("y ~ previous(x) + [d ~ z]", PANEL).fit(checks=False)


@pytest.mark.parametrize(
    "method",
    ["shift()", "diff()", "cumsum()", "transform('shift')", "transform(lambda s: s.diff())"],
)
def test_a_term_within_units_needs_only_the_order_of_time(method):
    formula = f"y ~ I(x.groupby(unit).{method}) + [d ~ z] | unit"
    by_hand = PANEL.assign(x=eval(f"PANEL.groupby('unit')['x'].{method}"))
    expected = fit(f"{PLAIN} | unit", by_hand)
    for data in PANEL, PANEL.sort_values("year"), PANEL.set_index(["unit", "year"]), UNNAMED:
        assert_same(fit(formula, data), expected)
    assert codes(formula, shuffled(PANEL)) == codes(formula, PANEL[::-1]) == ["shift-order"]


def test_only_what_a_function_leaves_undefined_is_called_so():
    assert fit("I(y.groupby(unit).diff()) ~ x + [d ~ z]", PANEL).nobs == 560
    data = PANEL.assign(pay=np.where(PANEL.index % 100 == 7, -1, np.exp(PANEL["x"])))
    with pytest.warns(mrlate.InputWarning, match="undefined in 6 rows"):
        fit("y ~ I(np.log(pay).groupby(unit).diff()) + [d ~ z]", data)


TRENDS = PANEL.eval("t2 = year**2 \n t3 = year**3 \n s = (year - 2007) / 7").assign(
    state=PANEL["unit"] // 5, sector=PANEL["unit"] % 5, cohort=PANEL["unit"] % 3
)


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("unit[year] + unit[t2] + unit[t3]", "C(unit) * (s + I(s**2) + I(s**3))"),
        ("unit[t3] + unit + unit[year, t2]", "C(unit) * (s + I(s**2) + I(s**3))"),
        ("state[t3] + unit[year] + state[t2]", "C(unit) * s + C(state):(I(s**2) + I(s**3))"),
        ("state[year] + sector[year, t2]", "C(state) * s + C(sector) * (s + I(s**2))"),
    ],
)
def test_trends_in_calendar_years_as_separate_effects(effects, dummies):
    expected = quiet(textbook, f"y ~ x + {dummies} + [d ~ z]", TRENDS, debiased=True, checks=False)
    assert_same(textbook(f"{PLAIN} | {effects}", TRENDS, checks=False), expected, 1e-8)


def test_powers_of_a_year_in_effects_that_cross():
    with pytest.raises(mrlate.InputError, match=r"nearly collinear.*lower powers"):
        codes(f"{PLAIN} | state[year] + sector[t2] + cohort[t3]", TRENDS)
    assert codes(f"{PLAIN} | state[year] + sector[year, t2] + cohort[year, t2, t3]", TRENDS) == []


def test_a_column_that_cannot_be_read_is_passed_over():
    data = pl.from_pandas(PANEL).with_columns(pair=pl.concat_list("x", "z").list.to_array(2))
    lists = pd.arrays.ArrowExtensionArray(data.to_arrow()["pair"])
    for frame in data, PANEL.assign(time=lists):
        assert codes(PLAIN, frame, cov_type="kernel") == ["shift-order"]


def test_many_units_with_the_latest_year_first():
    data = make_panel(5000, 3).sort_values("year", ascending=False, ignore_index=True)
    assert codes("y ~ I(x.groupby(unit).shift()) + [d ~ z]", data) == ["shift-order"]
    assert codes("y ~ I(x.groupby(unit).transform('mean')) + [d ~ z]", data) == []
