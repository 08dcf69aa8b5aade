"""Cross the options with every public member of every estimator's results.

Each case is fitted twice: on rows that include some that must be dropped, with the clusters named;
and on the remaining rows alone, with the clusters given as values. The first is also stored and
opened again. Every member must give the same answer in all three, and after remove_data() either
that answer or the error which names it.
"""

import dataclasses
import inspect
import itertools
import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mrlate
from mrlate import MRLATEError, simulate
from tests.conftest import make_survey
from tests.minimum_biased.designs import overlapping

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")

ROWS = 400


class Case(NamedTuple):
    estimator: str
    effects: str
    weights: bool
    covariance: str
    unknown: bool
    adjust: bool
    judges: bool


EFFECTS = {"none": "", "one": "| g", "two": "| g + k", "crossed": "| k^odd"}
COVARIANCES = {
    "robust": {},
    "debiased": {"debiased": True},
    "clustered": {"clusters": "g"},
    "crossing clusters": {"clusters": "h"},
    "wild": {"cov_type": "wild", "clusters": "g", "reps": 39, "seed": 1},
    "bootstrap": {"cov_type": "bootstrap", "clusters": "g", "reps": 6, "seed": 1},
}
ESTIMATORS = [
    "late",
    "imputed",
    "linear",
    "ols",
    "validated",
    "misclassified",
    "minimum-biased",
    "shares",
]
LINEAR = {"late", "imputed", "linear", "validated"}
# They describe the rows that were dropped, or return something that is compared elsewhere.
NOT_COMPARED = {"sample", "dropped", "summary", "remove_data", "model", "plot", "warnings"}
NEED_INSTRUMENTS = {"first_stage", "reduced_form", "effective_f", "sargan", "j_stat", "wu_hausman"}
NEED_INSTRUMENTS |= {"anderson_rubin_test", "anderson_rubin_set", "attrition", "compliers"}
OF_LINEARMODELS = {"durbin", "c_stat", "basmann", "basmann_f", "anderson_rubin"}
OF_LINEARMODELS |= {"wooldridge_regression", "wooldridge_score", "wooldridge_overid"}


def is_possible(case):
    if case.estimator in ("minimum-biased", "shares") and case.effects != "none":
        return False
    if case.estimator == "minimum-biased" and case.covariance != "bootstrap":
        return False
    if case.estimator == "ols":
        return not (case.unknown or case.adjust or case.judges)
    if case.estimator == "linear" and case.unknown:
        return False
    if case.estimator not in LINEAR and (case.covariance == "wild" or case.unknown or case.judges):
        return False
    return case.estimator == "late" or not case.adjust


def covering_every_pair():
    """Seeded cases, each of which adds a pair of options that its estimator has not yet met."""
    flags = [False, True]
    every = itertools.product(ESTIMATORS, EFFECTS, flags, COVARIANCES, flags, flags, flags)
    cases = [*filter(is_possible, itertools.starmap(Case, every))]
    np.random.default_rng(0).shuffle(cases)

    def pairs(case):
        # How effects and covariances combine is the same in all of the IV layer.
        layer = (
            "IV"
            if case.estimator in LINEAR | {"ols"} and case.estimator != "late"
            else case.estimator
        )
        return {(layer, pair) for pair in itertools.combinations(enumerate(case), 2)}

    seen = set()
    while True:
        best = max(cases, key=lambda case: len(pairs(case) - seen))
        if pairs(best) <= seen:
            return
        seen |= pairs(best)
        yield best


def rows_for(case):
    if case.estimator == "validated":
        data = simulate.validated_treatment(ROWS, probability=0.4 if case.unknown else 1, seed=1)
        data = data.rename(columns={"d": "t"})
    elif case.estimator == "misclassified":
        data = simulate.misclassified_treatment(ROWS, effect=3, seed=1)
    elif case.estimator == "minimum-biased":
        data = overlapping(1, ROWS)
    elif case.estimator == "shares":
        data = simulate.linked_surveys(ROWS, 1, seed=1)[0]
    else:
        data = make_survey(ROWS)
        data["t"] = data["t" if case.unknown else "d"]
    random = np.random.default_rng(1)
    return data.assign(
        x=data["x"] if "x" in data else random.normal(size=ROWS),
        g=random.permutation(ROWS) % 40,
        h=random.permutation(ROWS) % 33,
        k=random.permutation(ROWS) % 4,
        judge=random.permutation(ROWS) % 9,
        odd=np.where(random.random(ROWS) < 0.5, "odd", "even"),
        w=random.uniform(0.5, 2, ROWS),
    )


def with_rows_to_drop(data, case):
    """A row that lacks a control; one of zero weight; and one that is alone in its group."""
    extra = data[:3].set_axis([-1, -2, -3]).assign(g=[0, 1, -7], k=[0, 1, -7], w=[1, 0, 1])
    extra["x"] = extra["x"].mask([True, not case.weights, case.effects == "none"])
    return pd.concat([extra, data])


def fitted(case, data, clusters_by_name):
    formula = f"y ~ x + [t ~ z{' + leave_out(judge)' * case.judges}] {EFFECTS[case.effects]}"
    arguments, options = (
        {"weights": "w" if case.weights else None},
        {**COVARIANCES[case.covariance]},
    )
    if "clusters" in options and not clusters_by_name:
        options["clusters"] = data[options["clusters"]]
    if case.estimator == "late":
        model = mrlate.MRLATE.from_formula(formula, data, adjust=case.adjust, **arguments)
    elif case.estimator in ("linear", "ols"):
        formula = formula.replace("[t ~ z]", "z") if case.estimator == "ols" else formula
        model = mrlate.LinearIV.from_formula(formula, data, **arguments)
    elif case.estimator == "imputed":
        model = mrlate.ImputedIV.from_formula(formula, data, predictors="age", **arguments)
    elif case.estimator == "validated":
        arguments |= {"proxy": "score", "probability": "chance"}
        model = mrlate.ValidatedIV.from_formula(formula, data, **arguments)
    elif case.estimator == "misclassified":
        model = mrlate.MisclassifiedIV.from_formula(formula, data, **arguments)
        options = {"reps": 100, "grid_step": 0.1, **options}
    elif case.estimator == "minimum-biased":
        model = mrlate.MinimumBiased.from_formula(formula, data, **arguments)
    else:
        arguments["expenditure"] = "total"
        model = mrlate.ResourceShares.from_formula("w_women + w_men ~ x", data, **arguments)
    return model.fit(**options)


def from_linearmodels(results, name):
    """One of its tests, or the reason why it cannot serve this fit."""
    try:
        member = getattr(results, name)
        return float((member() if inspect.ismethod(member) else member).stat)
    except MRLATEError as error:
        if "comes from linearmodels" not in str(error):
            raise
        return str(error)


def calls(results, data):
    """Each public member, and the functions that take results."""

    def member(name):
        if name in NEED_INSTRUMENTS | OF_LINEARMODELS and not results._fit.instruments:
            return None
        if name in OF_LINEARMODELS:
            return from_linearmodels(results, name)
        value, first = getattr(results, name), (np.eye(1, len(results.params)),)
        arguments = {"test_rates": (0, 0), "wald_test": first, "t_test": first, "f_test": first}
        if name == "bounds" and len(getattr(results, "reduced_form", ())) > 1:
            return None  # Those for misreporting need one instrument.
        return value(*arguments.get(name, ())) if inspect.ismethod(value) else value

    names = [name for name in dir(results) if name[0] != "_" and name not in NOT_COMPARED]
    found = {name: lambda name=name: member(name) for name in names}
    found["compare"] = lambda: mrlate.compare([results]).tidy()
    found["compare in rows"] = lambda: mrlate.compare([results], layout="rows").tidy()
    found["summary's tables"] = lambda: [table.as_text() for table in results.summary.tables[1:]]
    if isinstance(results, mrlate.MRLATEResults):
        found["bounds by exclusion"] = lambda: results.bounds(misreporting=False)
    if hasattr(results, "predict"):
        found["predict on data"] = lambda: results.predict(data=data[:20])
    if hasattr(results, "anderson_rubin_set"):
        found["joint"] = lambda: mrlate.joint([results, results], seed=1).cov
    return found


def flattened(value):
    """The texts and the numbers in an answer. Rows that were dropped have a negative label."""
    if isinstance(value, pd.Series | pd.DataFrame):
        if value.index.dtype.kind == "i":
            value = value[value.index >= 0]
        return flattened([[*map(str, axis)] for axis in value.axes] + [value.to_numpy().tolist()])
    if isinstance(value, mrlate.RateRegion):
        return flattened(value.points)
    if hasattr(value, "tidy"):
        return flattened(value.tidy())
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, list | tuple | np.ndarray):
        return [item for part in value for item in flattened(part)]
    return [value]


def assert_same_answer(first, second, name):
    first, second = flattened(first), flattened(second)
    assert len(first) == len(second), name
    is_number = [isinstance(item, float | np.floating) for item in first]
    numbers, texts = (
        [[*itertools.compress(each, chosen)] for each in (first, second)]
        for chosen in (is_number, np.logical_not(is_number))
    )
    assert texts[0] == texts[1], name
    assert_allclose(*numbers, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    "case", [*covering_every_pair()], ids=lambda case: "-".join(map(str, case))
)
def test_every_member_under_every_pair_of_options(case):
    clean = rows_for(case)
    results = fitted(case, with_rows_to_drop(clean, case), clusters_by_name=True)
    assert results.nobs == ROWS
    assert_members_agree(case, results, clean)


@pytest.mark.parametrize(
    "case",
    [
        Case("imputed", "one", True, "crossing clusters", True, False, False),
        Case("imputed", "two", False, "wild", False, False, False),
        Case("imputed", "none", False, "bootstrap", True, False, True),
        Case("late", "two", True, "clustered", True, True, False),
        Case("linear", "one", False, "robust", False, False, False),
        Case("validated", "none", True, "clustered", True, False, False),
    ],
    ids=lambda case: "-".join(map(str, case)),
)
def test_every_member_with_missing_outcomes(case):
    clean = rows_for(case)
    clean["y"] = clean["y"].mask(clean.index % 6 == 5)
    assert_members_agree(case, fitted(case, with_rows_to_drop(clean, case), True), clean)


def assert_members_agree(case, results, clean):
    expected = calls(fitted(case, clean, clusters_by_name=False), clean)
    stored = calls(pickle.loads(pickle.dumps(results)), clean)
    without_rows = calls(pickle.loads(pickle.dumps(results.remove_data())), clean)
    for name, call in calls(results, clean).items():
        answer = call()
        assert_same_answer(answer, expected[name](), name)
        assert_same_answer(answer, stored[name](), name)
        try:
            kept = without_rows[name]()
        except MRLATEError as error:
            kept = answer if "remove_data()" in str(error) else error
        if "remove_data()" not in getattr(kept, "advice", ""):
            assert_same_answer(answer, kept, name)
    if hasattr(results, "plot") and case.estimator != "ols":
        assert results.plot().has_data()
    assert mrlate.coefplot([results]).has_data()
