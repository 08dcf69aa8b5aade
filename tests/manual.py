"""The manual's pages, and the examples, formulas and images in them."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
INLINE = re.compile(r"\$([^$\n]+)\$")


def examples(page):
    """Each example's code, with the output that the page shows for it."""
    return EXAMPLE.findall(page.read_text("utf-8"))


def fences(page, *languages):
    found = FENCE.findall(page.read_text("utf-8"))
    return [textwrap.dedent(body) for language, body in found if language in languages]


def prose(page):
    """The text without its fences, code and escaped dollars."""
    return re.sub(r"`[^`]*`|\\\$", "code", FENCE.sub("", page.read_text("utf-8")))


def images(page):
    """The alt text and the file of each image."""
    found = re.findall(r"!\[([^\]]*)\]\(([^)]+)\)", prose(page))
    return [(alt, (page.parent / path).resolve()) for alt, path in found]


def saved(page):
    """The names of the PNG files that the examples save."""
    return re.findall(r'\.savefig\(\s*"([\w-]+\.png)"', "".join(fences(page, "python")))


def warning_codes():
    """For each of the four sections of the page of warnings, the codes that it explains."""
    sections = (ROOT / "docs" / "warnings.md").read_text("utf-8").split("\n## ")[1:5]
    heads = [" ".join(re.findall(r"(?m)^(`.*`): \*\*", section)) for section in sections]
    return [set(re.findall(r"`([a-z-]+)`", head)) for head in heads]
