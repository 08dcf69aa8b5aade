"""Products of terms, base levels, and coefficients that are not identified."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate import MRLATE, InputError, InputWarning, OmissionWarning
from tests.helpers import quiet
from tests.regressions import at_levels, by_hand, dummies, linear, panel, trial

YEARS = [year for year in range(2000, 2010) if year != 2004]
TIMES = [time for time in range(-7, 7) if time != -1]
YEAR = "C(year, Treatment(2004))"


def effects(data):
    return [dummies(data["unit"]), dummies(data["year"])]


def by_year(data, name):
    return [(data["year"] == year) * data[name] for year in YEARS]


@pytest.mark.parametrize(
    "terms",
    [
        "C(year, contr.treatment(base=2004)):offered | unit + year",
        f"offered:{YEAR} | unit + year",
        f"{YEAR}*offered | unit + year",
        f"{YEAR}:C(offered) | unit + year",
        f"{YEAR}:I(offered > 0) | unit + year",
        f"{YEAR}:offered + C(unit) + C(year)",
        f"0 + C(unit) + C(year) + {YEAR}:offered",
    ],
)
def test_a_named_base_is_kept_without_a_warning(terms):
    data = panel()
    expected = by_hand(data["y"], by_year(data, "offered"), controls=effects(data))[0]
    results = linear(f"y ~ {terms}", data)
    assert_allclose(at_levels(results, YEARS, "offered"), expected)
    assert_allclose(results.predict(data), results.fitted_values)


def test_a_slope_for_each_level_keeps_every_level():
    assert len(linear(f"y ~ {YEAR}:x | unit + year", panel()).params) == 10


def test_the_summary_names_what_the_effects_took():
    text = " ".join(str(linear("y ~ offered*I(year > 2004) | unit + year", panel())).split())
    assert "span them: 'offered', 'I(year > 2004)'" in text


@pytest.mark.parametrize(
    "block",
    [
        f"{YEAR}:joined ~ {YEAR}:offered",
        f"{YEAR}:joined + joined ~ {YEAR}:offered + offered",
        f"{YEAR}*joined ~ {YEAR}*offered",
    ],
)
def test_an_instrumented_event_study(block):
    data = panel()
    terms = by_year(data, "joined"), by_year(data, "offered")
    results = linear(f"y ~ [{block}] | unit + year", data)
    assert_allclose(at_levels(results, YEARS), by_hand(data["y"], *terms, effects(data))[0])


@pytest.mark.parametrize("terms", ["f + [d ~ z*f]", "C(f) + [d ~ z*f]", "f + [d ~ z*C(f)]"])
def test_an_instrument_may_repeat_a_control(terms):
    data = trial()
    y, d, z, x, f = (data[name] for name in "ydzxf")
    expected = by_hand(y, [d], [z, z * f], [x, f])[0][0]
    assert linear(f"y ~ x + {terms}", data).params["d"] == pytest.approx(expected)
    assert MRLATE.from_formula(f"y ~ x + {terms}", data).fit().params["d"] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("terms", ["f + [d*f ~ z*f]", "[d*f ~ z*f]", "[f*d ~ z*f] | f"])
def test_a_term_on_both_sides_of_the_block_is_a_control(terms):
    data = trial()
    y, d, z, x, f = (data[name] for name in "ydzxf")
    expected = by_hand(y, [d, d * f], [z, z * f], [x, f])[0]
    assert_allclose(linear(f"y ~ x + {terms}", data).params[-2:], expected)


@pytest.mark.parametrize("units", ["| unit + year", "+ C(unit) + C(year)"])
def test_losing_the_never_treated_gives_no_number_and_the_remedy(units):
    data = panel((2003, 2004, 2007, np.nan))
    results = quiet(linear, f"y ~ x + C(since, Treatment(-1)) {units}", data)
    assert {"lost-units", "not-identified"} <= {warning.code for warning in results.warnings}
    assert results.tidy().filter(like="since", axis=0).isna().all(axis=None)
    assert np.isfinite(results.tidy().loc["x"]).all()
    mended = linear(f"y ~ C(since.fillna(-1), Treatment(-1)) {units}", data)
    expected = by_hand(data["y"], [data["since"] == t for t in TIMES], controls=effects(data))[0]
    assert_allclose(at_levels(mended, TIMES, "since"), expected)


def test_a_comparison_that_loses_the_never_treated_is_pointed_out():
    data = panel((2003, 2004, 2007, np.nan))
    data["start"] = data["year"] - data["since"]
    with pytest.warns(InputWarning, match="never treated"):
        linear("y ~ I(year >= start) | unit + year", data)
    assert linear("y ~ I(year >= start.fillna(np.inf)) | unit + year", data).nobs == 600
    data["x"] = data["x"].mask((data["unit"] == 0) | (data.index % 7 == 0))
    assert not linear("y ~ I(x > 0) | unit + year", data).warnings


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("offered + x + C(unit)", "offered"),
        ("C(unit) + x + offered", "offered"),
        ("I(unit == 7) + x + C(unit)", "I(unit == 7)"),
        ("year + x + C(year)", "year"),
        ("offered + x | unit", "offered"),
    ],
)
def test_a_trait_that_dummies_span_has_no_coefficient(terms, name):
    with pytest.warns(OmissionWarning):
        results = linear(f"y ~ {terms}", panel())
    assert np.isnan(results.params.get(name, np.nan))
    without = linear(f"y ~ {terms.replace(f'{name} + ', '').replace(f' + {name}', '')}", panel())
    assert_allclose(results.tidy().loc["x"], without.tidy().loc["x"])
    assert_allclose(results.predict(panel()), without.fitted_values)


def test_a_base_that_no_row_has_is_refused():
    with pytest.raises(InputError, match="1999"):
        linear("y ~ C(year, Treatment(1999)):offered | unit + year", panel())
