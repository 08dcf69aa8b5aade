"""Terms mean what they mean in formulaic, and on the values as they are stored."""

import decimal

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrlate import (
    MRLATE,
    FormulaError,
    InputError,
    LinearIV,
    MRLATEWarning,
    ResourceShares,
    simulate,
)
from tests.data.tools import FORMULA, LIBRARIES, control_names, every
from tests.helpers import assert_same, fit, quiet

FACTORS = [
    *["x", "age", "rich", "`1st x`", "np.log(age)", "I(x**2)", "I(age > 50)", "center(x)"],
    *["bs(x, df=4)", "poly(age, 2)", "urban", "binary", "region", "C(k)", "C(k, Sum)"],
    *["C(region, Treatment('West'))", "hashed(county, levels=3)"],
]
FORMULAS = st.recursive(
    st.sampled_from(FACTORS),
    lambda parts: st.builds("({} {} {})".format, parts, st.sampled_from("+:*/"), parts),
    max_leaves=4,
)


def rank(*blocks):
    matrix = np.column_stack(blocks).astype(float)
    return np.linalg.matrix_rank(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-9), 1e-9)


@settings(max_examples=60)
@given(FORMULAS, st.booleans())
def test_generated_formulas_span_the_columns_of_formulaic(data, terms, has_gaps):
    random = np.random.default_rng(1)
    data = data.assign(
        k=random.integers(3, size=800),
        rich=random.random(800) < 0.3,
        urban=random.choice(["yes", "no"], 800),
        binary=pd.Categorical(random.integers(2, size=800)),
        wage=data["wage"].mask(every(7) & has_gaps),
        **{"1st x": random.random(800)},
    )
    controls = MRLATE.from_formula(f"wage ~ {terms} + [insured ~ offer]", data)._design.controls
    ours = np.column_stack([np.ones(len(controls.values)), controls.values])
    theirs = formulaic.model_matrix(terms, data.dropna(subset="wage"), context={})
    assert rank(ours) == rank(theirs) == rank(ours, theirs)


@pytest.mark.parametrize(
    ("controls", "plain"),
    [
        ("urban/x", "C(urban)/x"),
        ("typed:x", "C(urban):x"),
        ("0 + urban", "C(urban)"),
        ("exp10(x)", "I(10**x)"),
        ("`1`", "x"),
        ("`1` + `0` + region", "x + age + region"),
        ("`2020`:`1`", "age:x"),
        ("np.log(`class`) + I(`None` + 1)", "np.log(age) + x"),
        ("I(`it's` * `1`)", "age:x"),
    ],
)
def test_terms(data, controls, plain):
    data["urban"] = np.where(data["county"] % 2, "yes", "no")
    data["typed"] = data["urban"].mask(every(3), data["urban"].str.upper())
    data["1"] = data["None"] = data["x"]
    data["0"] = data[2020] = data["class"] = data["it's"] = data["age"]
    assert_same(*(fit(f"wage ~ {terms} | insured ~ offer", data) for terms in (controls, plain)))


def test_a_yes_no_is_one_column_where_that_is_enough(data):
    data["urban"] = np.where(data["county"] % 2, "yes", "no")
    data["invited"] = np.where(data["offer"], "yes", "no")
    results = fit("wage ~ urban * x + [insured ~ invited + invited:x]", data)
    assert_same(results, fit("wage ~ C(urban) * x + [insured ~ offer + offer:x]", data))
    assert control_names("urban * x", data) == ("urban", "x", "urban:x")


def test_a_yes_no_modifier_nests_a_slope_for_each_answer(data):
    data["urban"] = np.where(data["county"] % 2, "yes", "no")
    results = (quiet(fit, FORMULA, data, interact=terms) for terms in ("urban:x", "C(urban):x"))
    assert_same(*results)


def test_long_codes_of_a_treatment_stay_apart(data):
    data["code"] = 10**18 + data["insured"].fillna(2).astype(int)
    treatment = f"recode(code, treated={10**18 + 1}, untreated={10**18})"
    assert_same(fit(FORMULA.replace("insured", treatment), data), fit(FORMULA, data))


def last_digits(county):
    return county.astype(str).str[-2:].astype(float)


def household(pid):
    return pid // 10


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "effect",
    [
        "I(pid // 10)",
        "I(pid - pid % 10)",
        "np.floor_divide(pid, 10)",
        "household(pid)",
        "I(exact // 10)",
        "last_digits(county)",
        "I(pid.astype(str).str[:-1])",
        "I(county.astype(str).str[-2:])",
        "I(county.map('{:d}'.format))",
        "I(offer * 10**18 + county - offer * 10**18)",
        "np.log(pid // 10 % 10_000)",
    ],
)
def test_integers_keep_their_digits_inside_a_term(data, library, effect):
    pid = (10**17 + data["county"]) * 10 + np.arange(800) % 3
    people = data.assign(pid=pid.astype("Int64").mask(every(9)), exact=pid.map(decimal.Decimal))
    people["wage"] = people["wage"].mask(every(9))
    model = MRLATE.from_formula(f"{FORMULA} | {effect}", LIBRARIES[library](people))
    assert_same(model.fit(), fit(f"{FORMULA} | county", people))


@pytest.mark.parametrize(
    "term", ["I(age**12)", "np.power(age, 12)", "I(age.pow(12))", "power(age)"]
)
def test_integers_do_not_overflow_inside_a_term(data, term):
    def power(column):
        return np.sqrt(column**12) ** 2

    results = MRLATE.from_formula(f"wage ~ {term} + [insured ~ offer]", data).fit()
    assert_same(results, fit("wage ~ I((age / 100)**12) + [insured ~ offer]", data))


def test_a_function_that_cannot_take_long_integers_warns(data):
    def last(pid):
        return np.sqrt(pid % 1000)

    data["pid"] = 10**17 + data["county"]
    with pytest.warns(MRLATEWarning, match="'pid' was rounded"):
        MRLATE.from_formula("wage ~ last(pid) + [insured ~ offer]", data).fit()


def test_a_function_of_the_callers_cannot_share_the_name_of_a_term(data):
    results = fit("wage ~ C(region) + [insured ~ offer]", data)

    def C(fahrenheit):
        return (fahrenheit - 32) / 1.8

    with pytest.raises(FormulaError, match="C in the formula is a built-in term, and also your"):
        MRLATE.from_formula("wage ~ C(age) + [insured ~ offer]", data)
    with pytest.raises(FormulaError, match="also your own"):
        results.predict(data=data)


def test_a_function_of_the_callers_is_not_left_to_guess_bytes(data):
    def northern(region):
        return region.isin([b"North", b"West"])

    sas, wanted = data.assign(region=data["region"].str.encode("utf-8")), [b"North"]  # noqa: F841
    with pytest.raises(InputError, match="'region' holds bytes"):
        MRLATE.from_formula("wage ~ northern(region) + [insured ~ offer]", sas)
    model = MRLATE.from_formula("wage ~ region.isin(wanted) + [insured ~ offer]", sas)
    assert_same(model.fit(), fit("wage ~ I(region == 'North') + [insured ~ offer]", data))


def test_imported_terms_scalars_and_functions_are_silent(data):
    from formulaic.transforms import C  # noqa: F401
    from numpy import abs, log  # noqa: F401

    cutoff, knots = 50, np.array([0.0])  # noqa: F841
    formula = (
        "wage ~ C(region) + log(abs(age)) + I(age>cutoff) + bs(x, knots=knots) + [insured ~ offer]"
    )
    assert not MRLATE.from_formula(formula, data).fit().warnings


@pytest.mark.parametrize("term", ["stray", "I(2 * stray)"])
@pytest.mark.parametrize("kind", [np.array, pd.Series])
def test_an_array_in_the_callers_scope_is_named(data, term, kind):
    stray = kind(data["x"])  # noqa: F841
    with pytest.warns(MRLATEWarning, match="'stray' is not a column of the data"):
        results = MRLATE.from_formula(f"wage ~ {term} + [insured ~ offer]", data).fit()
    assert_same(results, fit(FORMULA, data))


def test_new_data_are_read_by_the_same_rules():
    data = simulate.linked_surveys(2000, 5, seed=0)[0]
    data["urban"], data["v"] = np.where(every(2, 2000), "yes", "no"), np.arange(2000) % 37 / 37
    model = ResourceShares.from_formula("w_women + w_men ~ urban/v", data, expenditure="total")
    results = quiet(model.fit)
    new = data.assign(urban=data["urban"].map({"yes": b"TRUE", "no": b"False"}))
    np.testing.assert_allclose(quiet(results.predict, new), results.predict())
    with pytest.warns(MRLATEWarning) as caught:
        results.predict(data.assign(v=data["v"].mask(every(50, 2000), -9)))
    assert "'v' is -9" in str(caught[0].message)


@pytest.mark.parametrize("terms", ["C(many) * x", "C(many, Sum) + C(few):x"])
def test_a_category_of_many_levels_is_coded_as_any_other(terms):
    rows = np.arange(600)
    data = pd.DataFrame({"y": np.cos(rows), "x": np.sin(rows), "many": rows % 60, "few": rows % 7})
    ours = LinearIV.from_formula(f"y ~ {terms}", data)._design.controls
    theirs = formulaic.model_matrix(terms, data)
    np.testing.assert_allclose(ours.values, theirs[list(ours.names)])
    assert len(ours) == theirs.shape[1] - 1
