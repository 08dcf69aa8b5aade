"""An unfitted model pickles whatever its formula names, and then takes any clusters."""

import pickle
import sys
import threading
from functools import partial
from types import ModuleType

import numpy as np
import polars as pl
import pytest

from mrlate import MRLATE, InputError
from tests.helpers import assert_same, quiet


def squared(x):
    return x**2


@pytest.fixture
def data(survey):
    """The clusters in `gaps` cost rows, so the formula is evaluated again."""
    return survey.assign(gaps=survey["g"].mask(survey.index % 9 == 0))


@pytest.mark.parametrize(
    "term",
    [
        "np.log(age)",
        "squared(x1)",
        "center(squared(x1))",
        "age.map(squared)",
        "root(age)",
        "bs(x1, knots=knots)",
        "outside",
    ],
)
def test_terms_that_name_the_callers_variables(data, term):
    root = partial(np.power, 1.05)  # noqa: F841
    knots, outside = np.array([-0.5, 0.5]), data["x2"] * 2  # noqa: F841
    model = MRLATE.from_formula(f"y ~ {term} + [t ~ z]", data, weights=data["w"])
    opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model))))
    for clusters in (None, "g", "gaps"):
        assert_same(*(quiet(each.fit, clusters=clusters) for each in (opened, model)), 0)


def test_a_lambda_is_missed_only_when_the_formula_is_read_again(data):
    cubed = lambda x: x**3  # noqa: E731, F841
    model = MRLATE.from_formula("y ~ cubed(x1) + [t ~ z]", data)
    opened = pickle.loads(pickle.dumps(model))
    assert_same(quiet(opened.fit, clusters="g"), quiet(model.fit, clusters="g"), 0)
    with pytest.raises(InputError, match="Build the model again"):
        opened.fit(clusters="gaps")


def test_what_cannot_be_stored_or_opened_is_missed_only_when_needed(data, monkeypatch):
    class Locked:
        def __init__(self):
            self.lock, self.apply = threading.Lock(), np.sqrt

    tool, gone = Locked(), ModuleType("gone")  # noqa: F841
    gone.apply = np.sqrt
    monkeypatch.setitem(sys.modules, "gone", gone)
    for name in ("tool", "gone"):
        model = MRLATE.from_formula(f"y ~ {name}.apply(age) + [t ~ z]", data)
        stored = pickle.dumps(model)
        monkeypatch.delitem(sys.modules, name, raising=False)
        assert_same(pickle.loads(stored).fit(clusters="g"), model.fit(clusters="g"), 0)
        with pytest.raises(InputError, match="Build the model again"):
            pickle.loads(stored).fit(clusters="gaps")


def test_a_polars_frame_is_stored_as_its_columns(data):
    frame = pl.DataFrame({name: data[name].to_numpy() for name in ("y", "t", "z", "gaps")})
    frame = frame.with_columns(site=pl.col("gaps").fill_nan(None).cast(pl.String))
    model = MRLATE.from_formula("y ~ [t ~ z]", frame)
    stored = pickle.dumps(model)
    assert b"polars" not in stored
    assert_same(pickle.loads(stored).fit(clusters="site"), model.fit(clusters="site"), 0)
