"""Any text stays text in every format, and prints on any stream."""

import csv
import io
import pickle
import re
import sys

import docx
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from mrlate import ConfidenceSet, coefplot, compare
from tests.conftest import make_survey
from tests.examples import one_of_each
from tests.helpers import fit

ODD = ["a\r=1+1", "a\r\n\n@b", "\x00=1", "a\x1b[2Jb", "a\x7f\x85\u2028b", "a\uffff", "a\udc80"]
UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\ud800-\udfff\uffff]")


@pytest.fixture(scope="module")
def results():
    return fit("y ~ [t ~ z]", make_survey())


def exports(table):
    return [table.as_text(), table.as_html(), table.as_latex(), table.as_csv()]


def records(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def formulas(text):
    cells = [cell for row in records(text) for cell in row]
    return [cell for cell in cells if cell.lstrip().startswith(("=", "@"))]


@pytest.mark.parametrize("text", ODD, ids=ascii)
def test_an_odd_character_reaches_no_table(results, text):
    table = compare({"m": results}, labels={"t": text, "y": text}, caption=text)
    plain = compare({"m": results}, caption="Plain")
    for written, usual in zip(exports(table), exports(plain), strict=True):
        assert not UNPRINTABLE.search(written)
        assert len(records(written)) == len(records(usual))
    assert not UNPRINTABLE.search(table.as_markdown())
    assert formulas(table.as_csv()) == []
    table.as_docx(file := io.BytesIO())
    assert not UNPRINTABLE.search(docx.Document(file).paragraphs[0].text)
    assert not UNPRINTABLE.search(coefplot(results, labels={"t": text}).get_xlabel())


@pytest.mark.parametrize("text", ODD[:-1], ids=ascii)
def test_an_odd_name_reaches_no_summary(survey, text):
    summary = fit("y ~ [t ~ z]", survey.assign(**{text: survey["g"]}), clusters=text).summary
    for written in exports(pickle.loads(pickle.dumps(summary))):
        assert not UNPRINTABLE.search(written)
    assert formulas(summary.as_csv()) == []


def test_no_bracket_follows_a_rule_or_a_break_in_latex(results):
    frame = pd.DataFrame({"Income in [0,10)": [1.0, 2.0]}, pd.Index(["[0, 10)", "[5]"], name="[1]"))
    for table in compare(frame), compare([results], labels={"t": "[0, 10)"}):
        assert "{[}0, 10)" in table.as_latex()
        assert not re.search(r"(\\\\|rule)\s*\[", table.as_latex())


@pytest.mark.parametrize("note", ["- a", "+ a", "1. a", "2) a", "    a", "---", "a\n\n# b"])
def test_a_note_stays_a_paragraph_in_markdown(note):
    frame = pd.DataFrame({"a": [1]})
    frame.attrs["note"] = note
    last = MarkdownIt().render(compare(frame).as_markdown()).splitlines()[-1]
    assert last.split() == f"<p>{note.strip()}</p>".split()


def test_a_word_document_without_a_page_size(results):
    document = docx.Document()
    document.sections[-1].page_width = document.sections[-1].left_margin = None
    compare([results]).as_docx(document)
    assert sum(column.width.inches for column in document.tables[0].columns) == pytest.approx(6.5)


def test_printing_needs_no_more_than_ascii():
    pieces = ConfidenceSet(((-1.0, 1.0), (2.0, 3.0)), 0.95)
    shown = [str(pieces), repr(pieces), *map(str, one_of_each().values())]
    assert [text for text in shown if not text.isascii()] == []


class Log:
    def write(self, text):
        pass


@pytest.mark.parametrize("stream", [Log(), None])
@pytest.mark.parametrize("progress", [None, True, False])
def test_draws_need_little_of_stderr(survey, monkeypatch, stream, progress):
    monkeypatch.setattr(sys, "stderr", stream)
    results = fit("y ~ [t ~ z]", survey, cov_type="bootstrap", reps=20, progress=progress)
    assert len(results.draws) == 20
