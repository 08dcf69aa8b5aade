"""Write a table for Word, with the three rules of a journal's tables."""

import os
from datetime import datetime, timezone
from typing import Any

from mrlate._errors import InputError, MissingExtraError
from mrlate.report import _page
from mrlate.report._formats import Table, printable, with_minus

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
    size, _, ems, _ = _page.fitted(table, page, [11, 10, 9, 8, 7])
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
    layout.line_spacing, layout.keep_with_next = 1, True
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
