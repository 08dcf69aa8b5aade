"""Format 2 is plain data behind one name, and loses nothing."""

import copy
import dataclasses
import datetime
import decimal
import inspect
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

import mrlate
from mrlate import MRLATE, MRLATEError
from mrlate._stored import _classes, _format, _legacy
from mrlate._stored._format import store_errors
from mrlate.data._design import Sample
from tests.examples import one_of_each
from tests.helpers import assert_same
from tests.stored.objects import everything
from tests.stored.values import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")


class _OnlyPlainData(pickle.Unpickler):
    """Refuses every name but ours, and every object that was left to pickle itself."""

    def find_class(self, module, name):
        if module in ("builtins", "__builtin__", "_codecs"):  # Old protocols: bytes and sets.
            return super().find_class(module, name)
        assert (module, name) == ("mrlate", "_restore")
        return self.restore

    @staticmethod
    def restore(version, kind, *parts):
        assert kind not in ("pickle", "subclass"), parts[-1]
        return mrlate._restore(version, kind, *parts)


def reopened(value, protocol=None):
    return _OnlyPlainData(io.BytesIO(pickle.dumps(value, protocol))).load()


def held(value):
    """Any value, through the format."""
    return pickle.loads(pickle.dumps(mrlate.HypothesisTest("", "", 0, 0, table=value))).table


def test_everything_public_is_plain_data():
    store_errors()  # Dask, which other tests import, takes over every error's pickle.
    for name, each in everything().items():
        opened = reopened(each)
        assert type(opened) is type(each), name
        if hasattr(each, "cov"):  # Their summaries are slow, and the fixtures print them.
            assert opened.cov.equals(each.cov), name
        else:
            assert repr(opened) == repr(each), name


def test_every_public_class_is_among_the_examples():
    classes = {value for _, value in inspect.getmembers(mrlate, inspect.isclass)}
    assert classes <= {type(each) for each in everything().values()}


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_protocol(protocol):
    results = one_of_each()["late"]
    assert reopened(results, protocol).alternatives().equals(results.alternatives())


def test_every_listed_class_is_where_its_entry_says():
    for name in _classes.HOMES:
        assert _classes.name_of(_classes.named(name)) == name
    for module, names in _legacy._MODULES.items():
        for name in names.split():
            assert getattr(_classes.imported(f"mrlate.{module}"), name)


def test_a_class_that_is_not_listed_is_refused(monkeypatch):
    monkeypatch.delitem(_classes._NAMES, f"mrlate.{_classes.HOMES['Sample']}")
    with pytest.raises(pickle.PicklingError, match="Sample is not listed"):
        pickle.dumps(one_of_each()["late"])


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_and_indexes_keep_their_types(name):
    index = pd.Index(COLUMNS[name], name="label")
    assert_index_equal(held(index), index, exact=True)
    frame = pd.DataFrame({"a": COLUMNS[name], 2: range(3)}).set_axis(index)
    assert_frame_equal(held(frame), frame, check_exact=True)
    levels = frame.set_index(["a", 2]).index
    assert_index_equal(held(levels), levels, exact=True)
    assert repr(held(list(index))) == repr(list(index))


def test_arrays_keep_their_layout_and_can_be_written_to():
    matrix = np.arange(12.0).reshape(3, 4)
    for array in (matrix, matrix.T, matrix[::2, 1:], matrix[:, :0], matrix.astype(">i2")):
        opened = held(array)
        np.testing.assert_array_equal(opened, array)
        assert opened.dtype == array.dtype
        assert opened.flags.writeable
        assert opened.flags.f_contiguous == array.flags.f_contiguous


@pytest.mark.parametrize(
    ("dtype", "items"),
    [("int64", [2**60 + 1, None]), ("uint64", [2**63 + 1, None]), ("string", ["a", None])],
)
def test_a_type_that_is_not_installed_gives_way_to_the_nearest(dtype, items):
    opened = mrlate._restore(2, "nullable", items, f"{dtype}[absent]")
    assert opened.to_numpy(dtype=object, na_value=None).tolist() == items


def test_other_values():
    noon = datetime.datetime(2020, 1, 1, 12)
    values = [decimal.Decimal("0.1"), noon, np.float32(1), {(1, 2): {3}}, np.log, np, mrlate.recode]
    assert held(values) == values


def test_a_field_added_later_takes_its_default():
    sample = mrlate._restore(2, "object", "Sample", {"index": None, "used": None})
    assert isinstance(sample, Sample)
    assert sample.dropped == {}


@pytest.mark.parametrize(
    "call",
    [
        (_format.FORMAT_VERSION + 1, "NA"),
        (2, "a later kind"),
        (2, "object", "LaterResults", {}),
        (2, "object", "Estimate", {"values": None, "later": True}),
    ],
)
def test_what_a_later_release_added_is_refused(call):
    with pytest.raises(MRLATEError, match="Upgrade mrlate"):
        mrlate._restore(*call)


def test_cached_values_are_not_stored(survey):
    results = MRLATE.from_formula("y ~ x1 + [t ~ z] | h", survey).fit()
    before = len(pickle.dumps(results))
    str(results), results.alternatives(), results.cov
    assert len(pickle.dumps(results)) == before


def test_fits_of_one_model_store_its_rows_once(survey):
    model = MRLATE.from_formula("y ~ x1 + x2 + [t ~ z]", survey)
    fits = [model.fit(), model.fit(cov_type="unadjusted"), model.fit(debiased=True)]
    assert len(pickle.dumps(fits)) < 1.3 * len(pickle.dumps(fits[0]))


def test_copies_and_work_objects_bypass_the_format(survey, monkeypatch):
    model = MRLATE.from_formula("y ~ np.log(age) + [t ~ z]", survey)
    results = model.fit()
    monkeypatch.setattr(_format, "_call", None)
    assert copy.copy(results)._design is results._design
    assert_same(copy.deepcopy(results), results)
    assert_same(copy.deepcopy(model).fit(), results)
    assert b"_restore" not in pickle.dumps(results._design)
    assert dataclasses.asdict(results.bounds())["confidence_set"]["level"] == 0.95


def test_a_lost_function_is_looked_for_among_the_callers():
    spending, health = mrlate.simulate.linked_surveys(300, 5, seed=1)

    def with_lambda(results=None):
        squared = lambda age: 10 * age**2  # noqa: E731, F841
        formula = "w_women + w_men ~ age.map(squared)"
        model = mrlate.ResourceShares.from_formula(formula, spending, expenditure="total")
        results = results or model.fit()
        return results, results.predict(health)

    results, predicted = with_lambda()
    opened = reopened(reopened(results))
    assert with_lambda(opened)[1].equals(predicted)
    with pytest.raises(mrlate.InputError, match="'squared' could not be stored"):
        opened.predict(health)


class Subclass(MRLATE):
    pass


def test_a_subclass_of_the_callers(survey):
    model = pickle.loads(pickle.dumps(Subclass.from_formula("y ~ [t ~ z]", survey)))
    assert type(model) is Subclass
