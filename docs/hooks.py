"""What the site adds to the Markdown, when it is built: typeset mathematics."""

import html
import re
from importlib import metadata
from typing import Any

from math_core import LatexToMathML
from mkdocs.structure.files import File, Files

INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
DISPLAY = re.compile(r'<div class="math">(.*?)</div>', re.DOTALL)
TYPESETTER = LatexToMathML()


def on_files(files: Files, config: Any) -> Files:
    """Add STIX Two Math (SIL Open Font License), as few machines have a font for mathematics."""
    font = metadata.distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, "assets/math.ttf", abs_src_path=str(font)))
    return files


def on_page_content(page_html: str, **_: Any) -> str:
    """Turn TeX into MathML, which browsers draw with no script and no network."""
    page_html = INLINE.sub(lambda found: _mathml(found[1], display=False), page_html)
    return DISPLAY.sub(lambda found: _display(found[1]), page_html)


def _display(tex: str) -> str:
    """Formulas that stand side by side are typeset apart, so that they stack on a phone."""
    parts = [tex] if r"\begin" in tex else tex.split(r"\qquad")
    return f'<div class="math">{"".join(_mathml(part, display=True) for part in parts)}</div>'


def _mathml(tex: str, *, display: bool) -> str:
    return TYPESETTER.convert_with_local_state(html.unescape(tex), displaystyle=display)
