"""A scan gives what the same rows give in memory, whatever the model."""

import copy
import gc
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrlate
from mrlate import MRLATE, InputError, scan
from mrlate.inference import _sandwich, _small_sample
from mrlate.linear import _absorb, _groups
from mrlate.linear._blocks import Rows
from mrlate.linear._groups import total_of
from mrlate.streaming import _rows
from tests.streaming.tools import assert_same, assert_same_summary, close, fit, written

PLAIN = "y ~ age + far + [t ~ z]"
TWO = f"{PLAIN} | county + year"
WILD = {"cov_type": "wild", "clusters": "state", "reps": 199, "seed": 1}
DRAWN = {"cov_type": "bootstrap", "clusters": "state", "reps": 30, "seed": 1}
MODELS = {
    "plain": ("y ~ [t ~ z]", {}, {}),
    "unadjusted": (PLAIN, {}, {"cov_type": "unadjusted", "debiased": True}),
    "weights": (PLAIN, {"weights": "w"}, {"controls": True}),
    "adjusted": (TWO, {"adjust": True, "weights": "w"}, {"clusters": "state"}),
    "singletons": (f"{PLAIN} | person", {}, {"clusters": "person"}),
    "rounds of singletons": (f"{PLAIN} | person + county:year", {"adjust": True}, {}),
    "kept singletons": (f"{PLAIN} | person + year", {"drop_singletons": False}, {}),
    "three effects": (f"{PLAIN} | county + year + plan", {}, {}),
    "crossed labels": (f"{PLAIN} | state:plan:year", {}, {"checks": False}),
    "two-way": (TWO, {}, {"clusters": ["state", "year"]}),
    "two-way, cells of one row": (PLAIN, {}, {"clusters": ["person", "year"], "debiased": True}),
    "categories": ("y ~ plan * age + C(year, contr.sum) + [t ~ C(arm)]", {}, {}),
    "collinear": ("y ~ age + I(2 * age) + C(state) + [t ~ z] | county", {}, {}),
    "no intercept": ("y ~ 0 + plan + age + [t ~ z]", {}, {"controls": True}),
    "interacted": (PLAIN, {"interact": "age + plan", "adjust": True}, {"clusters": "county"}),
    "recode": ("y ~ age + [recode(code, treated=[1, 5], untreated=2) ~ z]", {}, {}),
    "agreement": ("y ~ np.log(age - 25) + [agreement(t, record) ~ z]", {}, {}),
    "two marks": ("y ~ age + [I(code == 1) + I(code == 2) ~ z]", {}, {}),
    "a band's ends": ("y ~ age + [threshold(score, lower=0.3, upper=0.7) ~ z]", {}, {}),
    "kept outcomes": (f"{PLAIN} | person", {"missing_outcome": "keep"}, {"clusters": "county"}),
    "wild": (f"{PLAIN} | county", {"weights": "w"}, WILD),
    "wild, crossed": (TWO, {"adjust": True}, WILD),
    "bootstrap": (f"{PLAIN} | county", {"weights": "w"}, DRAWN),
    "bootstrap, controls": (PLAIN, {}, {**DRAWN, "controls": True}),
    "jackknife": (PLAIN, {}, {"cov_type": "jackknife", "clusters": "state"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_summary_is_that_of_the_frame(data, files, name):
    formula, model, options = MODELS[name]
    scanned = fit(formula, scan(files, block_rows=900), model, **options)
    assert_same_summary(scanned, fit(formula, data, model, **options))


@pytest.mark.parametrize(("rows", "cache"), [(10**6, True), (97, True), (1500, False)])
def test_neither_the_order_nor_the_size_of_the_blocks_matters(data, tmp_path, rows, cache):
    files = written(data.sample(frac=1, random_state=rows), tmp_path, cuts=[1 / len(data)])
    scanned = fit(TWO, scan(files, block_rows=rows, cache=cache), clusters="state")
    assert_same(scanned, fit(TWO, data, clusters="state"))


@pytest.mark.parametrize(
    ("effects", "is_mixed"),
    [
        ("county + shop", True),
        ("county + shop + year", True),
        ("county + state + year", True),
        ("county + nearby", False),
    ],
)
def test_effects_that_cross_in_too_many_cells_to_list(
    data, tmp_path, monkeypatch, effects, is_mixed
):
    random, listed, eliminate = np.random.default_rng(1), [], _absorb.Absorber._eliminate
    own = data.assign(
        shop=random.integers(30, size=len(data)),
        nearby=(data["county"] + random.integers(3, size=len(data))) // 2,
    )
    formula, model = f"{PLAIN} | {effects}", {"adjust": True, "weights": "w"}
    held = fit(formula, own, model, clusters="county", checks=False)
    monkeypatch.setattr(_absorb, "MOST_CELLS", 50)
    monkeypatch.setattr(_absorb, "MOST_CELLS_EACH", 0)
    monkeypatch.setattr(_groups, "_LOOSE_CELLS", 100)
    monkeypatch.setattr(_absorb.Absorber, "_eliminate", lambda *a: listed.append(eliminate(*a)))
    assert_same(
        fit(formula, scan(written(own, tmp_path)), model, clusters="county", checks=False), held
    )
    assert bool(listed) != is_mixed


@pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")
def test_two_sets_of_clusters_that_cross_in_too_many_cells(data, files, monkeypatch):
    monkeypatch.setattr(_small_sample, "_MOST_CROSSINGS", 0)
    scanned, held = (fit(TWO, each, clusters=["state", "year"]) for each in (scan(files), data))
    close(scanned.df, held.df)
    np.testing.assert_allclose(scanned.std_errors, held.std_errors, 0.02)


def test_the_remedies_that_warnings_name_are_there(data, files):
    formula = "y ~ age + [t ~ z] | person + year"
    scanned, held = (fit(formula, each, clusters="county") for each in (scan(files), data))
    for name in ("alternatives", "compliers", "missingness", "sensitivity"):
        close(getattr(scanned, name)(), getattr(held, name)())
    for name in ("balance_test", "specification_test", "wu_hausman", "anderson_rubin_test"):
        close(getattr(scanned, name)().stat, getattr(held, name)().stat)
    for name in ("reduced_form", "controls", "rsquared", "rsquared_adj", "effective_clusters"):
        close(getattr(scanned, name), getattr(held, name))
    close([*scanned.bounds()], [*held.bounds()])
    tables = (str(mrlate.compare({"y": each}, layout="rows")) for each in (scanned, held))
    assert len({*tables}) == 1


def test_a_continuous_instrument_is_cut_at_its_quartiles(data, files):
    table = fit("y ~ [t ~ I(z + far)]", scan(files)).missingness()
    used = data[data["y"].notna()]
    expected = pd.qcut(used["z"] + used["far"], 4).value_counts(sort=False)
    assert table["rows"].tolist() == expected.tolist()


def test_sums_that_are_too_many_to_hold_loose(data, files, monkeypatch):
    formula, clusters = f"{PLAIN} | person + county + year", ["person", "county"]
    held = fit(formula, data, clusters=clusters, checks=False)
    monkeypatch.setattr(_groups, "_LOOSE_CELLS", 500)
    monkeypatch.setattr(_sandwich, "_CELLS_AT_ONCE", 700)
    monkeypatch.setattr(_sandwich, "_SUMS_AT_ONCE", 50)
    assert_same(fit(formula, scan(files, block_rows=500), clusters=clusters, checks=False), held)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 50, 10**9]), st.booleans(), st.integers(1, 9))
def test_quantiles_from_passes_are_exact(seed, distinct, in_order, chunks):
    random = np.random.default_rng(seed)
    values = 1e6 + random.integers(distinct, size=3000) ** 2 / 7
    parts = np.array_split(np.sort(values) if in_order else values, chunks)

    def by_chunk(sums):
        return total_of(sums(Rows(len(own), own)) for own in parts)

    levels = np.append([0, 1], random.random(5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_rows, "_CUTS", 16)
        rows = _rows.Streamed(len(values), True, (), by_chunk, None)
        (found,) = rows.quantiles([lambda block: block.weights], levels)
    assert (found == np.quantile(values, levels, method="lower")).all()


def test_results_hold_no_rows_and_outlive_the_files(data, tmp_path):
    small, large = data[:600], pd.concat([data[:600]] * 20)
    sizes = []
    for number, own in enumerate((small, large)):
        results = fit(PLAIN, scan(written(own, tmp_path / str(number))), clusters="state")
        for path in (tmp_path / str(number)).iterdir():
            path.unlink()
        stored = pickle.dumps(results)
        assert str(pickle.loads(stored).summary()) == str(copy.deepcopy(results).summary())
        sizes.append(len(stored))
    assert sizes[1] < 1.2 * sizes[0] < 20_000
    assert b"_scan" not in stored


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_the_cache_goes_with_the_results(data, tmp_path, kind):
    (cache := tmp_path / "cache").mkdir()
    gc.disable()
    try:
        results = fit(TWO, scan(written(data, tmp_path, kind), cache=cache))
        assert len([*cache.iterdir()]) == 1
        results = results.remove_data()
        assert not [*cache.iterdir()]
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "use",
    [
        lambda results, data: results.resids,
        lambda results, data: results.fitted_values,
        lambda results, data: results.sample,
        lambda results, data: results.predict(),
        lambda results, data: results.predict(data=data),
        lambda results, data: results.compliers(data[["year"]]),
        lambda results, data: mrlate.joint({"a": results, "b": results}),
    ],
)
def test_members_that_need_all_rows_say_so(data, files, use):
    with pytest.raises(InputError, match=r"needs all rows.*frame in memory"):
        use(fit(PLAIN, scan(files), checks=False), data)


@pytest.mark.parametrize(
    ("formula", "model", "options", "words"),
    [
        (PLAIN, {}, {"cov_type": "kernel"}, "needs all rows.*default errors"),
        (PLAIN, {}, {"cov_type": "bootstrap"}, "unless it has clusters="),
        (PLAIN, {"interact": "age"}, DRAWN, "interact=.*cov_type="),
        (TWO, {}, DRAWN, r"'year' crosses.*C\(year\)"),
        (f"{PLAIN} | county[age]", {}, {}, "slopes"),
        (PLAIN, {"weights": np.ones(2400)}, {}, "weights= must name"),
        (PLAIN, {}, {"clusters": np.arange(2400)}, "clusters= must name"),
        (PLAIN, {}, {"clusters": "stat"}, "Did you mean 'state'"),
    ],
)
def test_options_that_need_all_rows_say_what_to_do(files, formula, model, options, words):
    with pytest.raises(InputError, match=words):
        fit(formula, scan(files), model, **options)


@pytest.mark.parametrize(
    "use",
    [
        lambda data: mrlate.MisclassifiedIV.from_formula("y ~ [record ~ z]", data),
        lambda data: mrlate.MinimumBiased.from_formula("y ~ age + [z ~ 1]", data),
        lambda data: mrlate.ValidatedIV.from_formula("y ~ [t ~ z]", data, proxy="score"),
        lambda data: mrlate.band_sensitivity("y ~ [score ~ z]", data, cutoff=0.5),
        lambda data: mrlate.bootstrap(len, data),
    ],
)
def test_other_estimators_say_what_to_do(files, use):
    with pytest.raises(InputError, match=r"only MRLATE.*into a frame"):
        use(scan(files))


def test_a_scan_can_be_stored_but_not_its_model(data, files):
    again = pickle.loads(pickle.dumps(scan(files, block_rows=2000)))
    assert_same(fit(PLAIN, again, checks=False), fit(PLAIN, data, checks=False))
    model = MRLATE.from_formula(PLAIN, again)
    assert "on a scan" in repr(model)
    with pytest.raises(InputError, match="Store its results"):
        pickle.dumps(model)
