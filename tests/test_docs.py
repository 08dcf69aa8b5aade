"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import inspect
import json
import pkgutil
import re
from contextlib import nullcontext

import pytest
from math_core import LatexToMathML

import mrlate
from tests import manual


def each(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


@each(filter(manual.examples, manual.PAGES))
def test_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in manual.examples(page):
        warns = re.search("# Warns: (.*)", code)  # Words that the warning must have.
        with pytest.warns(mrlate.MRLATEWarning, match=warns[1]) if warns else nullcontext():
            exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(manual.saved(page))


def test_the_checks_that_a_user_is_told_to_run():
    sections = (manual.ROOT / "docs" / "choosing.md").read_text("utf-8").split("\n## ")[1:]
    names = {}
    for section in sections:
        exec(manual.EXAMPLE.search(section)[1], names)
        calls = re.findall(r"\| `(results\.[^`]+)`", section)
        assert calls
        assert all(eval(call, names) is not None for call in calls)


@each(manual.PAGES)
def test_formulas_convert_and_are_safe_in_a_repository_viewer(page):
    prose = manual.prose(page)
    assert "$" not in manual.INLINE.sub("", prose), "Keep $x$ on one line; write a dollar as \\$."
    assert not re.search(r"^#.*\$", prose, re.MULTILINE), "The contents would show a heading's TeX."
    for found in manual.INLINE.finditer(prose):
        # GitHub reads the Markdown first, and then looks for dollars that stand apart from words.
        tex, before, after = found[1], prose[found.start() - 1], prose[found.end()]
        assert tex == tex.strip()
        assert before in " \n(", f"Put a space or ( before ${tex}$."
        assert after in " \n.,;:)?", f"Put a space or a stop after ${tex}$."
        assert not re.search(r"[*|<>&]", tex), rf"Write \ast, \mid, \lt or \gt in ${tex}$."
        assert not re.search(r"\\[^a-zA-Z ]", tex), f"Markdown would eat a backslash in ${tex}$."
        assert not re.search(r"[^a-zA-Z0-9]_", tex), rf"_ opens italics in ${tex}$: use \hat x_i."
        assert "](" not in tex
    displays = manual.fences(page, "math")
    for tex in manual.INLINE.findall(prose) + displays:
        assert not re.search(r"\\(operatorname|newcommand|def|label|tag)\b|<\w", tex), tex
        assert LatexToMathML().convert_with_local_state(tex, displaystyle=tex in displays)


@each(manual.PAGES)
def test_code_fits_the_page(page):
    width = 100
    lines = "".join(manual.fences(page, "python", "text", "bash", "latex", "")).splitlines()
    assert [line for line in lines if len(line) > width] == []


def test_every_image_is_drawn_by_an_example_and_shown():
    drawn = [name for page in manual.PAGES for name in manual.saved(page)]
    shown = [image for page in manual.PAGES for image in manual.images(page)]
    assert len(set(drawn)) == len(drawn)
    files = {manual.FIGURES.resolve() / name for name in drawn}
    assert {path for _, path in shown} == files
    assert set(manual.FIGURES.resolve().glob("*")) == files, "Run python -m tests.figures."
    assert all(len(alt.split()) >= 5 for alt, _ in shown), "Say in words what the figure shows."
    assert all(path.stat().st_size < 60_000 for path in files)


def test_the_docstrings():
    found = pkgutil.walk_packages(mrlate.__path__, "mrlate.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in found]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


def test_every_public_name_is_documented_and_in_the_manual():
    reference = (manual.ROOT / "docs" / "api.md").read_text("utf-8")
    for name in mrlate.__all__:
        assert inspect.getdoc(getattr(mrlate, name))
        assert f"::: mrlate.{name}\n" in reference


def test_the_citation_and_the_wheel_have_this_version():
    assert f"\nversion: {mrlate.__version__}\n" in (manual.ROOT / "CITATION.cff").read_text("utf-8")
    assert f"mrlate-{mrlate.__version__}-" in (manual.ROOT / "docs/start.md").read_text("utf-8")


@each(sorted(manual.ROOT.glob("notebooks/*.ipynb")))
def test_a_notebook_has_its_figures_and_no_stray_output(page):
    for cell in json.loads(page.read_text("utf-8"))["cells"]:
        outputs = cell.get("outputs", [])
        plots = cell["cell_type"] == "code" and "plot(" in "".join(cell["source"])
        drawn = any("image/png" in output.get("data", ()) for output in outputs)
        assert plots == drawn == ("alt" in cell["metadata"])
        assert not any(output.get("name") == "stderr" for output in outputs)
