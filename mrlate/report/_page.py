"""Fit a table to a page of LaTeX or Word: wrap its words, and then shrink its type."""

import os
import re
import textwrap
from collections.abc import Callable
from datetime import datetime, timezone
from typing import Any

from mrlate._errors import InputError, MissingExtraError
from mrlate.report._tables import Table, latex, latex_line, printable, tabular, with_minus

# Widths, and LaTeX.

_ARTICLE = 345  # The width of the text in LaTeX's article class at 10 points, the narrowest in use.
_SIZES = {10: "", 9: r"\small", 8: r"\footnotesize", 7: r"\scriptsize"}
_PADDING = 0.4  # On each side of a cell, in ems.
_LETTER = 0.55  # About how many ems a character takes.
_NARROWEST_LABELS, _NARROWEST_CELLS = 16, 12  # Words are not wrapped to fewer characters.
_CRAMPED = 7  # Unless the smallest type is still too wide.
_JOINTS = re.compile(r"(?<=[a-z]-)(?=\w)|(?<=\w_)(?=\w)|(?<=[,)]) ")


def fitted(table: Table, page: float, sizes: list[int]) -> tuple[int, list[int]]:
    """The largest type that fits so many points, and each column's width in characters."""
    labels, *columns = zip(table.header, *table.rows, strict=True)
    tries = [(size, _words, _NARROWEST_CELLS) for size in sizes] + [(sizes[-1], _lines, _CRAMPED)]
    for size, wrap, narrowest in tries:
        widths = [_wrapped_width(column, narrowest, wrap) for column in columns]
        least = _wrapped_width(labels, _NARROWEST_LABELS, wrap)
        left = int((page / size - 2 * _PADDING * len(table.header)) / _LETTER) - sum(widths)
        if left >= least:
            break
    return size, [_wrapped_width(labels, max(left, least), _lines), *widths]


def _wrapped_width(cells: tuple[str, ...], width: int, wrap: Callable[..., list[str]]) -> int:
    return max(1, *(len(line) for cell in cells for line in wrap(cell, width)))


def _words(cell: str, width: int) -> list[str]:
    """A cell's lines, on which words, numbers and intervals stay whole."""
    if re.match(r"\[?-?[\d.]+,|\(-inf|N = ", cell):
        return [cell]
    return textwrap.wrap(cell, width, break_long_words=False, break_on_hyphens=False) or [""]


def _lines(cell: str, width: int) -> list[str]:
    """The same, but that a line which is too long is cut at its joints."""
    lines = _words(cell, width)
    return [part for line in lines for part in (_JOINTS.split(line) if line[width:] else [line])]


def as_latex(table: Table, note: str, caption: str, label: str) -> str:
    """A tabular and its note, which need booktabs alone; in a float, if there is a caption."""
    size, widths = fitted(table, _ARTICLE, [*_SIZES])
    columns = "l" + table.align * (len(widths) - 1)
    blocks = [
        [[*map(_stacked, map(_lines, row, widths), columns)] for row in block]
        for block in ([table.header], *table.sections)
    ]
    lines = [
        rf"{{{_SIZES[size]}\setlength{{\tabcolsep}}{{{_PADDING}em}}\noindent",
        tabular(columns, blocks) + "}",
    ]
    if note:
        lines += [r"\par\smallskip", rf"{{\footnotesize\raggedright\noindent {latex(note)}\par}}"]
    if caption:
        title = rf"\caption{{{latex(' '.join(caption.split()))}}}"
        if label:
            title += rf"\label{{{label}}}"
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            title,
            r"\smallskip",
            *lines,
            r"\end{table}",
        ]
    return "\n".join(lines)


def _stacked(lines: list[str], align: str) -> str:
    text = r"\\".join(latex_line(latex(line)) for line in lines)
    return rf"\begin{{tabular}}[b]{{@{{}}{align}@{{}}}}{text}\end{{tabular}}" if lines[1:] else text


# Word.

_FONT = "Times New Roman"
_LETTER_PAGE = 468  # The width of its text in points, between margins of an inch.


def write(target: Any, table: Table, note: str, caption: str) -> None:
    """Add the table to a document, or write it to a file of its own."""
    try:
        import docx
    except ImportError as error:
        raise MissingExtraError(
            "Word tables need python-docx, which comes with the extra 'word' (mrlate[word]). Run "
            'pip install python-docx, or pip install ".[word]" in a clone of mrlate.'
        ) from error
    if hasattr(target, "add_table"):
        _add(target, table, note, caption)
    elif isinstance(target, str | os.PathLike) or hasattr(target, "write"):
        document = docx.Document()
        _add(document, table, note, caption)
        about = document.core_properties  # Those of python-docx's template would be left in.
        about.author = about.comments = ""
        about.created = about.modified = datetime.now(timezone.utc)
        document.save(os.fspath(target) if isinstance(target, os.PathLike) else target)
    else:
        raise InputError(f"as_docx() takes a path or a python-docx Document, not {target!r}.")


def _add(document: Any, table: Table, note: str, caption: str) -> None:
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.shared import Pt

    page = _text_width(document)
    size, letters = fitted(table, page, [11, 10, 9, 8, 7])
    ems = [_LETTER * count + 2 * _PADDING for count in letters]
    widths = [Pt(page * em / sum(ems)) for em in ems]
    if caption:
        _write(document.add_paragraph(), caption, 11, after=4).bold = True
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    margins = _element(grid._tbl.tblPr, "tblCellMar", before="tblLook")
    for side in "left", "right":
        _element(margins, side, w=str(6 * size), type="dxa")
    blocks = [[table.header], *table.sections]
    for block in blocks:
        for number, texts in enumerate(block, start=1):
            row = grid.add_row()
            sides = []
            if block is blocks[0]:
                sides.append("top")
            if number == len(block):
                sides.append("bottom")
            for position, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                _write(cell.paragraphs[0], with_minus(text), size, centred=bool(position))
                borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
                for side in sides:
                    _element(borders, side, val="single", sz="6", color="000000")
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    _element(grid.rows[0]._tr.get_or_add_trPr(), "tblHeader")
    last = document.add_paragraph()
    _write(last, note, min(size, 9), after=18)
    last.paragraph_format.keep_with_next = False


def _text_width(document: Any) -> float:
    """In points. A document may leave its page to Word's defaults, as pandoc's do."""
    if not len(document.sections):
        return _LETTER_PAGE
    section = document.sections[-1]
    if None in (section.page_width, section.left_margin, section.right_margin):
        return _LETTER_PAGE
    return section.page_width.pt - section.left_margin.pt - section.right_margin.pt


def _write(paragraph: Any, text: str, size: int, centred: bool = False, after: int = 1) -> Any:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt

    if centred:
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    layout = paragraph.paragraph_format
    layout.space_before, layout.space_after = Pt(1), Pt(after)
    layout.line_spacing, layout.keep_with_next = Pt(1.2 * size), True
    run = paragraph.add_run(printable(text))
    run.font.name, run.font.size = _FONT, Pt(size)
    return run


def _element(parent: Any, tag: str, before: str = "", **values: str) -> Any:
    """Add what python-docx has no name for. Word requires the order of its schema."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in values.items()})
    if before:
        parent.insert_element_before(element, f"w:{before}")
    else:
        parent.append(element)
    return element
