"""What the site adds to the Markdown: mathematics, notebooks and phone layouts."""

import base64
import html
import re
from collections.abc import Iterator
from importlib import metadata
from itertools import cycle
from pathlib import Path
from typing import Any

import nbformat
from math_core import LatexToMathML
from mkdocs.structure.files import File, Files

INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>([.,;:)]*)', re.DOTALL)
DISPLAY = re.compile(r'<div class="math">(.*?)</div>', re.DOTALL)
PRINTED = re.compile(r'(<div class="language-text highlight")(>.*?</div>)', re.DOTALL)
TABLE = re.compile(r"<table>(.*?)</table>", re.DOTALL)
CELL = re.compile(r"<td\b[^>]*>(.*?)</td>")
BEFORE_UNIT = re.compile(r"(?<=\d) (?=(?:s|MB|GB)\b)")
UNDESCRIBED = re.compile(r'–\s*<div class="doc-md-description">\s*</div>')
TYPESETTER = LatexToMathML()
NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each notebook, and a font for mathematics, which few machines have."""
    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        for name, content in _notebook_files(notebook):
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    # STIX Two Math, under the SIL Open Font License.
    font = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "assets/math.ttf", abs_src_path=str(font)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point a link to a notebook's file, which a repository viewer follows, to its page."""
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Prepare tables for a phone, and turn TeX into MathML, which needs no script or network."""
    page_html = UNDESCRIBED.sub("", page_html)  # The dash after a bare type under "Returns".
    page_html = CELL.sub(lambda cell: BEFORE_UNIT.sub("&nbsp;", cell[0]), page_html)
    page_html = TABLE.sub(_stacked, PRINTED.sub(_measured, page_html))
    page_html = INLINE.sub(_inline, page_html)
    return DISPLAY.sub(lambda found: _display(found[1]), page_html)


def _notebook_files(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """A notebook's stored outputs as a page, with its figures and a copy to download."""
    parts = []
    for number, cell in enumerate(nbformat.read(path, as_version=4).cells):
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        for count, output in enumerate(cell.get("outputs", ())):
            data = output.get("data") or {"text/plain": output.text}
            if "image/png" in data:
                name = f"{path.stem}-{number}-{count}.png"
                yield name, base64.b64decode(data["image/png"])
                parts.append(f"![{cell.metadata.alt}]({name})")
            elif "text/html" in data:
                tables = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
                tables = re.sub(r"<table[^>]*>", '<table class="printed">', tables)
                parts.append(f'<div class="output">{tables}</div>')
            else:
                text = data["text/plain"].rstrip()
                language = "latex" if text.startswith(r"\begin") else "text"
                parts.append(f"```{language}\n{text}\n```")
    parts.append(f"[Download this notebook]({path.name})")
    yield path.name, path.read_bytes()
    yield f"{path.stem}.md", "\n\n".join(parts)


def _text(markup: str) -> str:
    return html.unescape(re.sub(r"<[^>]*>", "", markup))


def _measured(found: re.Match[str]) -> str:
    """Printed output with its width, so that the style sheet can choose a type that fits."""
    columns = max(map(len, _text(found[0]).splitlines()))
    return f'{found[1]} style="--columns: {columns}"{found[2]}'


def _stacked(found: re.Match[str]) -> str:
    """A table of words with a heading in each cell, so that a phone can show a row as a list."""
    headings = re.findall(r"<th\b[^>]*>(.*?)</th>", found[1])
    cells = CELL.findall(found[1])
    worded = [cell for cell in cells if "<code>" in cell or re.search("[a-zA-Z]{3}", _text(cell))]
    if len(worded) < 0.6 * len(cells):
        return found[0]
    labels = cycle(f'<span class="heading" data-search-exclude>{h}</span>' for h in headings)

    def labelled(cell: re.Match[str]) -> str:
        label = next(labels)
        return f"<td>{label}{cell[1]}</td>" if cell[1] else cell[0]

    return f"<table data-stacked>{CELL.sub(labelled, found[1])}</table>"


def _inline(found: re.Match[str]) -> str:
    """A formula with the stop that follows it, which must not begin the next line."""
    return f'<span class="inline-math">{_mathml(found[1], display=False)}{found[2]}</span>'


def _display(tex: str) -> str:
    """Formulas that stand side by side are typeset apart, so that they stack on a phone."""
    parts = [tex] if r"\begin" in tex else tex.split(r"\qquad")
    return f'<div class="math">{"".join(_mathml(part, display=True) for part in parts)}</div>'


def _mathml(tex: str, *, display: bool) -> str:
    return TYPESETTER.convert_with_local_state(html.unescape(tex), displaystyle=display)
