"""remove_data() leaves no rows, and whatever still answers gives the same answer."""

import inspect
import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrlate
from mrlate import (
    MRLATE,
    InputError,
    MinimumBiased,
    MisclassifiedIV,
    ResourceShares,
    ValidatedIV,
    simulate,
)
from tests.conftest import make_survey
from tests.helpers import fit
from tests.minimum_biased.designs import overlapping
from tests.stored.readings import NEW_SURVEY

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")

ROWS = 613  # No other dimension has this size.
LIMITS = [0.3, 0.35]
SHARED = "params std_errors pvalues cov nobs df_resid dropped warnings conf_int tidy wald_test"
# What needs no rows, beside the members in SHARED.
STILL_WORKS = {
    "MRLATEResults": "counts equations complier_means first_stage sensitivity controls rsquared",
    "MisclassifiedIVResults": "iv reduced_form first_stage second_moments",
    "MinimumBiasedResults": "p_star selection windows probit diagnostics draws balance",
    "ResourceSharesResults": "flatness_test",
    "ValidatedIVResults": "first_stage error_rates alternatives anderson_rubin_set plan_checks",
    "BootstrapResults": "draws",
}


def confidential(data):
    """The data with labels that must not leave the room."""
    row = np.arange(len(data))
    data = data.assign(site=[f"secret site {i % 41}" for i in row], w=1 + np.sin(row) ** 2)
    return data.set_axis([f"secret person {i}" for i in row])


@cache
def surveys():
    return {
        "late": confidential(make_survey(ROWS)),
        "reports": confidential(simulate.misclassified_treatment(ROWS, effect=3, seed=1)),
        "selected": confidential(overlapping(1, ROWS)),
        "spending": confidential(simulate.linked_surveys(ROWS, 1, seed=1)[0]),
        "checked": confidential(simulate.validated_treatment(ROWS, probability=0.3, seed=1)),
    }


@cache
def fits():
    survey, reports, selected, spending, checked = surveys().values()
    late = MRLATE.from_formula("y ~ x1 + C(k) + [t ~ z] | site", survey, weights="w")
    plain = MRLATE.from_formula("y ~ x1 + x2 + [t ~ z]", survey, interact="x1")
    curves = "w_women + w_men ~ center(age) + C(religion, Sum) + I(age > LIMITS[0])"
    draws = {"cov_type": "bootstrap", "reps": 30, "seed": 1}
    return {
        "late": late.fit(clusters="site"),
        "late, jackknife": MRLATE.from_formula("y ~ x1 + [t ~ z]", survey).fit(
            cov_type="jackknife"
        ),
        "late, bootstrap": plain.fit(**draws),
        "late, none": plain.fit(cov_type="none"),
        "misclassified": MisclassifiedIV.from_formula("y ~ [t ~ z]", reports).fit(
            clusters="site", reps=200, grid_step=0.05
        ),
        "minimum-biased": MinimumBiased.from_formula("y ~ x + [t ~ z]", selected, weights="w").fit(
            clusters="site", **draws
        ),
        "shares": ResourceShares.from_formula(curves, spending, expenditure="total").fit(),
        "validated": ValidatedIV.from_formula(
            "y ~ x + [d ~ z] | site", checked, proxy="score", probability="chance", weights="w"
        ).fit(clusters="site"),
        "bootstrap": mrlate.bootstrap(lambda rows: rows["y"].mean(), survey, reps=30, seed=1),
    }


NAMES = ["late", "late, jackknife", "late, bootstrap", "late, none", "misclassified"]
NAMES += ["minimum-biased", "shares", "validated", "bootstrap"]


@cache
def removed(name):
    return pickle.loads(pickle.dumps(fits()[name].remove_data()))


def answer(results, member):
    value = getattr(results, member)
    if member in ("t_test", "f_test"):
        value = value(np.eye(1, len(results.params)))
    elif inspect.ismethod(value):
        value = value()
    return value.to_csv(float_format="%.9g") if hasattr(value, "to_csv") else repr(value)


@pytest.mark.parametrize("name", NAMES)
def test_each_member_gives_the_same_answer_or_says_why_not(name):
    full, small = fits()[name], removed(name)
    needed = f"{SHARED} summary {STILL_WORKS[type(full).__name__]}".split()
    for member in (m for m in dir(full) if not m.startswith("_") and m != "plot"):
        try:
            found = answer(small, member)
        except InputError as error:
            reason = str(error)
        else:
            assert found == answer(full, member), member
            continue
        if "remove_data()" in reason:
            assert member not in needed
        else:
            with pytest.raises(InputError):
                answer(full, member)


@pytest.mark.parametrize("name", NAMES)
def test_nothing_of_any_row_is_stored(name):
    stored = pickle.dumps(removed(name))
    assert len(stored) < 20_000
    assert b"secret" not in stored
    numbers = [data.select_dtypes(float).to_numpy().ravel() for data in surveys().values()]
    values = np.concatenate(numbers)
    for value in values[np.isfinite(values) & (values != values.round(3))]:
        assert value.tobytes() not in stored
        assert value.byteswap().tobytes() not in stored  # As pickle writes a float.

    class NoLongArrays(pickle.Unpickler):
        def find_class(self, module, name):
            def restore(*arguments):
                value = mrlate._restore(*arguments)
                assert not {ROWS, 41} & {*(value.shape if isinstance(value, np.ndarray) else ())}
                return value

            return restore

    NoLongArrays(io.BytesIO(stored)).load()


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("late", lambda results: results.sample),
        ("late", lambda results: results.alternatives()),
        ("late", lambda results: results.bounds()),
        ("late, jackknife", lambda results: results.draws),
        ("misclassified", lambda results: results.test_rates()),
        ("misclassified", lambda results: results.conf_int(0.77)),
        ("misclassified", lambda results: results.plot()),
        ("minimum-biased", lambda results: results.propensity),
        ("minimum-biased", lambda results: results.plot("propensity")),
        ("shares", lambda results: results.predict()),
        ("validated", lambda results: results.plan_checks(400)),
        ("validated", lambda results: results.anderson_rubin_test()),
    ],
)
def test_what_needs_rows_says_so(name, use):
    with pytest.raises(InputError, match=r"remove_data\(\)"):
        use(removed(name))


@pytest.mark.parametrize("level", [0.9, 0.95])
def test_tables_and_plots(level):
    small = {name: removed(name) for name in NAMES}
    tables = [mrlate.compare(each, precision="intervals", level=level) for each in (fits(), small)]
    assert tables[0].as_latex() == tables[1].as_latex()
    assert mrlate.coefplot(small, level=level).get_yticklabels()


def test_intervals_at_any_level_and_predictions_on_new_data():
    for name in set(NAMES) - {"misclassified"}:
        assert_allclose(removed(name).conf_int(0.77), fits()[name].conf_int(0.77), rtol=1e-12)
    assert removed("shares").predict(NEW_SURVEY).equals(fits()["shares"].predict(NEW_SURVEY))
    assert removed("minimum-biased").plot("bias").lines


def test_the_original_is_unchanged_and_an_answer_cannot_be_changed():
    full = fits()["late"]
    small = full.remove_data()
    assert full.sample.sum() == full.nobs
    counts = small.counts
    counts["treated"] = 0
    assert small.counts.equals(full.counts)
    assert str(small.remove_data()) == str(full)


def test_a_callers_table_of_rows_is_left_behind():
    spending = surveys()["spending"].assign(id=lambda data: data.index)
    ages = spending["age"].to_dict()  # noqa: F841
    model = ResourceShares.from_formula(
        "w_women + w_men ~ id.map(ages)", spending, expenditure="total"
    )
    small = model.fit().remove_data()
    assert b"secret" not in pickle.dumps(small)
    with pytest.raises(InputError, match=r"remove_data\(\)"):
        small.predict(spending)


def test_many_draws_give_way_to_their_intervals():
    def powers(rows):
        mean = rows["x"].mean()
        return np.append(mean ** np.arange(1, 40), mean if mean > 0.95 else np.nan)

    data = pd.DataFrame({"x": np.linspace(0, 2, 50)})
    full = mrlate.bootstrap(powers, data, reps=400, seed=1)
    small = pickle.loads(stored := pickle.dumps(full.remove_data()))
    assert len(stored) < 40_000
    assert str(small) == str(full)
    assert small.conf_int(alpha=0.1).equals(full.conf_int(0.9))
    assert small.conf_int(method="bc").equals(full.conf_int(method="bc"))
    assert small.conf_int(0.77, method="normal").equals(full.conf_int(0.77, method="normal"))
    first, last = np.eye(40)[[0, -1]]
    assert small.wald_test(first, 1).stat == pytest.approx(full.wald_test(first, 1).stat)
    for use in (
        lambda: small.draws,
        lambda: small.conf_int(0.77),
        lambda: small.wald_test(first + last),
    ):
        with pytest.raises(InputError, match="needs the draws"):
            use()


def test_bands():
    survey = surveys()["late"].assign(score=lambda data: data["t"] + data["x2"] / 4)
    options = {"cutoff": 0.5, "cov_type": "bootstrap", "seed": 1}
    full = mrlate.band_sensitivity("y ~ [score ~ z]", survey, **options)
    small = pickle.loads(stored := pickle.dumps(full.remove_data()))
    assert len(stored) < 100_000
    assert b"secret" not in stored
    assert str(small) == str(full)
    assert str(mrlate.compare(small)) == str(mrlate.compare(full))
    assert small.tidy(0.77).equals(full.tidy(0.77))
    assert small.plot().lines


@pytest.mark.parametrize(
    "call",
    [
        lambda data: fit("y ~ [t ~ z]", data, clusters="patient"),
        lambda data: fit("y ~ C(ward) + [t ~ z] | g", data, checks=False),
        lambda data: mrlate.bootstrap(lambda d: d["y"].mean(), data, clusters="patient", reps=9),
        lambda data: mrlate.joint([fit("y ~ [t ~ z] | patient", data)] * 2, seed=1),
        lambda data: mrlate.band_sensitivity("y ~ [z2 ~ z] | patient", data, cutoff=0.5),
    ],
)
def test_no_id_that_a_warning_quoted_is_left(survey, call):
    survey["ward"] = "MRN" + (7000 + survey["g"]).astype(str)
    survey["patient"] = survey["ward"].mask(survey["x1"] > 1, survey["ward"].str.lower())
    with pytest.warns(mrlate.MRLATEWarning, match="(?i)mrn70"):
        full = call(survey)
    stored = pickle.dumps(pickle.loads(pickle.dumps(full)).remove_data())
    assert b"mrn70" not in stored.lower()
