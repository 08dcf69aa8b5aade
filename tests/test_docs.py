"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import inspect
import pkgutil
import re
from contextlib import nullcontext
from pathlib import Path

import pytest

import mrlate

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        warns = re.search("# Warns: (.*)", code)  # Words that the warning must have.
        with pytest.warns(mrlate.MRLATEWarning, match=warns[1]) if warns else nullcontext():
            exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()


def test_the_docstrings():
    found = pkgutil.walk_packages(mrlate.__path__, "mrlate.")
    outcomes = [doctest.testmod(importlib.import_module(module.name)) for module in found]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


def test_every_public_name_is_documented_and_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in mrlate.__all__:
        assert inspect.getdoc(getattr(mrlate, name))
        assert f"::: mrlate.{name}\n" in manual
