"""Each warning is defined once, is in the manual under its category, and can be filtered."""

import ast
import copy
import pickle
import warnings

import mrlate
from mrlate._stored import _legacy
from mrlate._warnings import CATEGORIES
from tests import manual
from tests.helpers import quiet, textbook
from tests.stored.test_fixtures import CASES, opened

SOURCES = [path for path in (manual.ROOT / "mrlate").rglob("*.py") if path.parent.name != "_stored"]
DEFINED = [
    (node.args[0].value, getattr(mrlate, node.args[1].id))
    for path in SOURCES
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "WarningText"
]


def test_each_code_is_defined_once():
    codes = [code for code, _ in DEFINED]
    assert "weak-instrument" in codes
    assert [code for code in codes if codes.count(code) > 1] == []


def test_the_manual_explains_each_code_under_its_category():
    defined = [{code for code, its in DEFINED if its is category} for category in CATEGORIES]
    assert manual.warning_codes() == defined


def test_stored_texts_get_the_category_that_their_code_has_today():
    today = dict(DEFINED)
    for category, codes in _legacy._CODES.items():
        assert {today.get(code, category) for code in codes.values()} == {category}


def test_every_stored_warning_has_a_code():
    results = [opened(*case) for case in CASES if case[0].startswith("format_2")]
    codes = {warning.code for each in results for warning in getattr(each, "warnings", ())}
    assert "few-clusters" in codes
    assert "unlisted" not in codes


def test_a_category_can_be_filtered_and_a_loop_traced(survey):
    survey["twice"] = 2 * survey["x1"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", mrlate.OmissionWarning)
        fits = [textbook(f"{y} ~ x1 + twice + [t ~ z]", survey, clusters="k") for y in ("y", "x2")]
    assert [each.category for each in caught] == [mrlate.InferenceWarning] * 2
    assert [each.message.code for each in caught] == ["few-clusters"] * 2
    assert [str(each.message).split()[-1] for each in caught] == ["y)", "x2)"]
    assert [warning.code for warning in fits[0].warnings] == ["few-clusters", "collinear"]


def test_codes_survive_copying_and_storing(survey):
    results = quiet(textbook, "y ~ [t ~ z]", survey, clusters="k")
    stored = pickle.loads(pickle.dumps(results.remove_data()))
    bare = pickle.loads(pickle.dumps(results.warnings))
    for (warning,) in stored.warnings, bare, copy.deepcopy(results).warnings:
        assert (warning,) == results.warnings
        assert (warning.code, warning.category) == ("few-clusters", mrlate.InferenceWarning)
