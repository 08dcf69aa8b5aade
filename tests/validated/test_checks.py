"""What ValidatedIV reads, refuses and warns of."""

import numpy as np
import pandas as pd
import pytest

from mrlate import InputError, ValidatedIV
from mrlate.simulate import validated_treatment
from tests.data.tools import LIBRARIES, attempt
from tests.helpers import assert_same, quiet
from tests.validated import designs
from tests.validated.designs import PLAIN, fit


@pytest.fixture(scope="module")
def data():
    data = validated_treatment(2000, probability=(0.2, 0.4), clusters=50, seed=1)
    return data.assign(flag=data["flag"].mask(data.index % 9 == 0))


@pytest.mark.parametrize("name", designs.FAULTY)
def test_a_warning_fires_in_its_design_unless_checks_are_off(name):
    design, warning = designs.FAULTY[name]
    data, options = design(1)
    assert designs.WARNINGS[warning] in " ".join(quiet(fit, data, **options).warnings)
    assert not fit(data, checks=False, **options).warnings


@pytest.mark.parametrize("name", designs.SOUND)
def test_a_sound_design_is_quiet(name):
    data, options = designs.SOUND[name](1)
    assert not fit(data, **options).warnings


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("100 checks, first stage 0.1", "instrument is weak"),
        ("100 checks, 1% of errors, effect 5", "one more mistake"),
        ("10 of 200 clusters checked whole", "check more clusters"),
    ],
)
def test_few_checks_point_to_the_set(name, reason):
    data, options = designs.FRAGILE[name](1)
    notes = quiet(fit, data, **options).warnings
    assert any(reason in note and "anderson_rubin_set()" in note for note in notes)


def test_unadjusted_errors_that_the_checks_make_too_small():
    data = validated_treatment(effect=3, seed=1)
    data = data[(data["z"] == 0) | (data.index % 5 == 0)]
    data = designs.rechecked(data, np.where(data["z"], 0.1, 0.5), 1)
    assert "times the unadjusted one" in " ".join(quiet(fit, data, cov_type="unadjusted").warnings)


def test_the_test_of_the_checks_names_what_predicts_them(data):
    test = quiet(fit, data, probability=None).checking_test()
    assert (test.table.index[0], test.pval < 1e-6) == ("flag", True)
    assert fit(data).checking_test().pval > 0.05


def test_the_default_probability_is_the_share_checked():
    data = validated_treatment(2000, probability=0.3, seed=1)
    assert_same(fit(data, probability=None), fit(data, probability=data["d"].notna().mean()))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.assign(flag=data["flag"].map({1: "Yes", 0: "no "})),
        lambda data: data.astype({"flag": "boolean", "d": "Int8", "chance": object}),
        lambda data: data.set_axis(data.index // 3),
        LIBRARIES["polars"],
        LIBRARIES["arrow"],
    ],
)
def test_types_and_frames(data, change):
    results = fit(change(data))
    assert_same(results, fit(data))
    assert results.nobs == len(data)  # The proxy's gaps cost no rows.


def test_columns_may_be_given_as_values(data):
    names, shuffled = ["flag", "score"], data.sample(frac=1, random_state=0)
    expected = fit(data, proxy=names)
    for proxy in (shuffled[names], data[names].to_numpy(), [shuffled["flag"], "score"]):
        assert_same(fit(data, proxy=proxy, probability=shuffled["chance"]), expected)


def test_a_code_in_the_proxy_is_pointed_out(data):
    assert "'flag' is -9" in attempt(lambda: fit(data.fillna({"flag": -9})))[1]


def test_an_edit_after_building_changes_nothing(data):
    own = data.copy()
    model = ValidatedIV.from_formula(PLAIN, own, proxy="flag", probability="chance")
    own.loc[:, ["flag", "chance"]] = 0.5
    assert_same(model.fit(), fit(data))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probability": 0}, r"in \(0, 1\].*leave them out"),
        ({"probability": 30}, "not a percentage"),
        ({"probability": 1}, "whose treatment is missing"),
        ({"probability": 0.1}, "implies about 200 checks"),
        ({"probability": "swapped"}, "among the rows with a probability of 0.2"),
        ({"probability": "partial"}, "whether or not it was"),
        ({"probability": "chanc"}, "Did you mean 'chance'"),
        ({"proxy": []}, "must name a column"),
        ({"proxy": ["flag", "flag"]}, "List each once"),
        ({"proxy": "d"}, "missing in every unchecked row"),
        ({"proxy": "label"}, "'label' must be numeric"),
        ({"proxy": "infinite"}, "'infinite' is infinite in 1 row"),
        ({"proxy": np.ones(5)}, "has 5 values"),
        ({"formula": "y ~ [few ~ z]", "probability": None}, "needs at least 10"),
        ({"formula": "y ~ [coded ~ z]"}, "must be 1, 0 or missing"),
        ({"formula": "y ~ [d ~ 1]"}, "needs an instrument"),
        ({"clusters": "was_checked"}, "in one cluster"),
    ],
)
def test_refusals(data, arguments, message):
    data = data.assign(
        swapped=0.6 - data["chance"],
        partial=data["chance"].where(data["d"].notna()),
        label=np.where(data["flag"] == 1, "insured", "not"),
        infinite=data["score"].mask(data.index == 0, np.inf),
        few=data["truth"].where(data.index < 9),
        coded=data["d"].fillna(-9),
        was_checked=data["d"].notna(),
    )
    with pytest.raises(InputError, match=message):
        fit(data, **arguments)


def test_the_simulator_has_the_rates_that_it_is_given():
    data = validated_treatment(100_000, probability=(0.1, 0.3), seed=1)
    found = [data.groupby("truth")["flag"].mean(), data["d"].notna().groupby(data["flag"]).mean()]
    found = pd.concat([*found, data.groupby("z")["truth"].mean()])
    assert found.tolist() == pytest.approx([0.15, 0.95, 0.1, 0.3, 0.3, 0.7], abs=0.01)
    whole = validated_treatment(2000, clusters=50, whole_clusters=True, probability=0.5, seed=1)
    assert set(whole["d"].notna().groupby(whole["cluster"]).mean()) == {0, 1}
