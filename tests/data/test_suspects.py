"""Values that may not mean what they seem to are pointed out, and honest ones are not."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

import mrlate
from mrlate import MRLATE, InputError, MinimumBiased, MisclassifiedIV, MRLATEWarning, ResourceShares
from tests.data.tools import FORMULA, LIBRARIES, attempt, every
from tests.helpers import assert_same, fit

ROLES = {
    "outcome": lambda data: fit("v ~ x + [insured ~ offer]", data),
    "control": lambda data: fit("wage ~ v + [insured ~ offer]", data),
    "in a term": lambda data: fit("wage ~ I(v**2) + [insured ~ offer]", data),
    "in a treatment": lambda data: fit("wage ~ [I(insured * (v != 0)) ~ offer]", data),
    "instrument": lambda data: fit("wage ~ [insured ~ offer + v]", data),
    "modifier": lambda data: fit(FORMULA, data, interact="v"),
    "slope": lambda data: fit(f"{FORMULA} | county[v]", data),
    "weight": lambda data: fit(FORMULA, data, weights="v"),
    "effect": lambda data: fit(f"{FORMULA} | v", data),
    "cluster": lambda data: fit(FORMULA, data, clusters="v"),
    "category": lambda data: fit("wage ~ C(v) + [insured ~ offer]", data),
    "resampled": lambda data: mrlate.bootstrap(
        lambda rows: rows["wage"].mean(), data, clusters="v", reps=2, seed=0
    ),
}
GROUPS = ["effect", "cluster", "category", "resampled"]


def said(role, data, values):
    return attempt(lambda: ROLES[role](data.assign(v=values)))[1]


@pytest.mark.parametrize("role", [role for role in ROLES if role != "category"])
def test_a_code_is_pointed_out_in_every_role(data, role):
    assert "'v' is 9999 in" in said(role, data, data["age"].mask(every(25), 9999))
    assert "'v'" not in said(role, data, data["age"])


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("wage", [-99]),
        ("wage", [-500]),
        ("x", [-9]),
        ("x", [-999, 999]),
        ("age", [-2147483648]),
        ("age", [-2, -1]),
        ("age", [997, 998, 999]),
        ("pweight", [999.9]),
        ("offer", [8, 9]),
    ],
)
def test_codes_are_listed_and_their_rows_kept(data, library, column, codes):
    data.loc[every(25), column] = np.resize(codes, 32)
    listed = ", ".join(map(str, codes))
    results, warned = attempt(
        lambda: fit(
            "wage ~ x + age + [insured ~ offer]", LIBRARIES[library](data), weights="pweight"
        )
    )
    assert f"{column!r} is {listed} in 32 rows" in warned
    assert results.nobs == 800
    assert any(f".replace([{listed}], np.nan)" in warning for warning in results.warnings)


def test_a_rare_code_is_found_among_many_rows():
    data = mrlate.simulate.missing_treatment(50_000, seed=0)
    data.loc[[7, 11], "y"] = -99
    with pytest.warns(MRLATEWarning, match="'y' is -99 in 2 rows"):
        fit("y ~ [t ~ z]", data, checks=False)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: MRLATE(data["wage"], data[["v"]], data["insured"], data["offer"]).fit(),
        lambda data: MisclassifiedIV.from_formula("v ~ [insured ~ offer]", data).fit(reps=100),
        lambda data: MinimumBiased.from_formula("v ~ x + [insured ~ 1]", data).fit(cov_type="none"),
        lambda data: mrlate.band_sensitivity("wage ~ [v ~ offer]", data, cutoff=50, bands=[0]),
        lambda data: mrlate.threshold(data["v"], 50),
    ],
)
def test_every_estimator_points_out_a_code(data, call):
    coded = data.assign(v=data["age"].mask(every(25), -99))
    assert "'v' is -99" in attempt(lambda: call(coded))[1]


def test_a_code_in_the_expenditure_is_pointed_out():
    data = mrlate.simulate.linked_surveys(2000, 5, seed=0)[0]
    data["v"] = data["total"].mask(every(200, 2000), 99_999_999)
    model = ResourceShares.from_formula("w_women + w_men ~ 1", data, expenditure="v")
    assert "'v' is 99999999 in 10 rows" in attempt(model.fit)[1]


def test_a_code_is_pointed_out_when_it_makes_the_fit_fail(data):
    data["v"] = np.where(every(25), -99, data["age"])
    data["w"] = 2 * data["v"] + 1
    with pytest.warns(MRLATEWarning, match="is -"), pytest.raises(InputError, match="spanned"):
        fit("wage ~ v + [insured ~ w]", data)


@pytest.mark.parametrize(
    "controls",
    ["I(v.replace(-99, 0))", "v + I(v == -99)", "I(v.clip(0))", "C(v)"],
)
def test_a_code_that_the_formula_deals_with_passes(data, controls):
    data["v"] = (data["age"] // 10).mask(every(25), -99)
    assert not fit(f"wage ~ {controls} + [insured ~ offer]", data).warnings


@pytest.mark.parametrize("controls", ["v + I(age == 99)", "I(v >= 99)", "I(v.replace(1, 2)**2)"])
def test_a_code_that_the_formula_does_not_deal_with(data, controls):
    data["v"] = (data["age"] // 10).mask(every(25), 99)
    with pytest.warns(MRLATEWarning, match="'v' is 99"):
        fit(f"wage ~ {controls} + [insured ~ offer]", data)


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.integers(-9, 10, 800),
        lambda random: random.integers(-9, 30, 800),
        lambda random: random.integers(0, 100, 800),
        lambda random: random.integers(1, 10, 800),
        lambda random: random.choice([-1, 1], 800),
        lambda random: random.poisson(2.5, 800),
        lambda random: np.clip(random.normal(0, 5, 800), -9, 9),
        lambda random: np.round(random.lognormal(9, 2, 800)),
        lambda random: np.minimum(np.round(random.lognormal(10, 1, 800)), 99_999),
        lambda random: random.choice(["A", "A+", "A-", "AA", "AA+", "BBB", "Baa1"], 800),
        lambda random: random.choice(["NA", "NG", "US", "ZA"], 800),
        lambda random: random.choice(["None", "t-1", "t1", "t+1", "<5", ">5", "C", "C#"], 800),
    ],
)
def test_honest_controls_stay_quiet(data, draw):
    for seed in range(3):
        assert not said("control", data, draw(np.random.default_rng(seed)))


@pytest.mark.parametrize(
    "ids",
    [
        range(1, 100),
        range(900, 1000),
        [f"{a}{sep}{b}" for a in (1, 11) for sep in "." for b in range(1, 30)],
    ],
)
def test_honest_ids_stay_quiet(data, ids):
    assert not said("cluster", data, np.resize(ids, 800))


@pytest.mark.parametrize("role", GROUPS)
@pytest.mark.parametrize(
    "other",
    [
        "{:05d}".format,
        "{:.1f}".format,
        "{:,d}".format,
        "{:.3e}".format,
        lambda county: f"{county:05d}".encode(),
    ],
)
def test_one_id_spelt_two_ways(data, role, other):
    ids = data["county"].astype(object).mask(every(2), data["county"].map(other))
    assert re.search(r"'v' holds both .*1001.*40 such pairs", said(role, data, ids))


@pytest.mark.parametrize("role", ["control", "instrument", "effect", "cluster"])
@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("North", "NORTH"),
        ("St. Louis", "St Louis"),
        ("New-York", "New  York"),
        ("S\u00e3o Tom\u00e9", "Sa\u0303o Tome\u0301"),
        ("São Tomé", "SÃ£o TomÃ©"),
        ("d'Ivoire", "d’Ivoire"),
        ("ID-001", "id1"),
        (datetime.date(2020, 1, 1), pd.Timestamp("2020-01-01")),
    ],
)
def test_labels_that_differ_only_in_spelling(data, role, one, other):
    labels = np.resize(np.array([one, other, "South"], dtype=object), 800)
    assert "'v' holds both" in said(role, data, labels)


def test_labels_that_differ_in_case_are_not_merged(data):
    data["typed"] = data["region"].mask(every(3), data["region"].str.upper())
    data["apart"] = pd.factorize(data["typed"])[0]
    with pytest.warns(MRLATEWarning, match="'typed' holds both"):
        assert_same(fit(f"{FORMULA} | typed", data), fit(f"{FORMULA} | apart", data))
    with pytest.warns(MRLATEWarning, match="'typed' holds both"):
        fit("wage ~ I(typed == 'North') + [insured ~ offer]", data)
    assert_same(fit(f"{FORMULA} | I(typed.str.lower())", data), fit(f"{FORMULA} | region", data))


@pytest.mark.parametrize("role", GROUPS)
@pytest.mark.parametrize("mark", [".a", ".Z", "nan", "NA", "#N/A", "unknown", "Refused"])
def test_text_that_means_missing(data, role, mark):
    ids = data["county"].astype(str).mask(every(9), mark)
    assert f"na_values=[{mark!r}]" in said(role, data, ids)


@pytest.mark.parametrize("treatment", ["insured", "I(insured == 'Yes')"])
@pytest.mark.parametrize("zero", [0, "0"])
def test_an_unlabelled_zero_beside_yes_and_no(data, treatment, zero):
    data["insured"] = data["insured"].map({1: "Yes", 0: "No"}).astype(object).fillna(zero)
    with pytest.warns(MRLATEWarning, match="'insured' mixes numbers.*recode"):
        fit(f"wage ~ x + [{treatment} ~ offer]", data)


@pytest.mark.parametrize(
    "day",
    [
        lambda n: datetime.date(2020, 1, 1) + datetime.timedelta(n),
        lambda n: pd.Period("2020-01") + n,
        lambda n: f"2020-01-{n % 28 + 1:02d}",
    ],
)
def test_dates_that_become_dummies(data, day):
    days = [day(county) for county in data["county"]]
    assert re.search(r"'v' holds dates.*C\(v\)", said("control", data, days))
    assert not said("category", data, days)


def test_numbers_of_which_most_cannot_be_read(data):
    texts = [f"{abs(value):.1f}{'-' if value < 0 else ''}" for value in data["x"] - 0.5]
    assert "'v' mixes numbers" in said("control", data, texts)


def test_long_ids_stored_as_floats(data):
    assert "'v' is stored as float64" in said("cluster", data, data["county"] * 100 + 1e18)


def test_numbers_in_an_unordered_category(data):
    pay = 20_000 + 500 * (12 * data["x"]).round()
    for values in pay, pay.astype(int), pay.astype(int).astype(str), data["age"] // 5 * 1.0:
        assert "'v' holds numbers stored as" in said("control", data, values.astype("category"))
        assert not said("category", data, values.astype("category"))
        assert not said("control", data, values.astype("category").astype(float))
    for codes in data["county"], data["county"].astype(str), data["age"] // 20 * 1.0:
        assert not said("control", data, codes.astype("category"))
