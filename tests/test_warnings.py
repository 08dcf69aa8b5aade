"""The page of warnings and their grades quote the source. `conftest` checks the other direction."""

import ast

from mrlate.report import _gravity
from tests import manual

TEXTS = "\n".join(
    node.value
    for path in (manual.ROOT / "mrlate").rglob("*.py")
    if path.name != "_gravity.py"
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
    if isinstance(node, ast.Constant) and isinstance(node.value, str)
)


def test_the_page_quotes_only_what_the_source_says():
    quoted = [words for grade in manual.warnings() for quote in grade for words in quote]
    assert len(quoted) > 70
    assert [words for words in quoted if words not in TEXTS] == []


def test_warnings_are_graded_by_words_that_the_source_has():
    phrases = _gravity._INPUT_IN_DOUBT + _gravity._ERRORS_UNRELIABLE + _gravity._LEFT_OUT
    assert [words for words in phrases if words not in TEXTS] == []


def test_a_warning_that_the_page_lacks_is_noticed():
    assert manual.grades_of("Dropped from the controls, as collinear with other terms: 'x'.") == {3}
    assert manual.grades_of("Something new is wrong.") == set()
