"""Explain a missing column by the way in which a file was read."""

import re
from collections.abc import Iterable
from typing import Any

from mrlate._errors import suggestion


def why_absent(name: str, names: list[Any], first_rows: Iterable[tuple[Any, ...]]) -> str:
    """The likely cause and its remedy, or else the nearest names."""
    headers = [str(header) for header in names]
    garbled = {
        "utf-16": any(h.startswith(("ÿþ", "þÿ", "\ufffd\ufffd")) or "\0" in h for h in headers),
        "utf-8-sig": f"ï»¿{name}" in headers
        or name.encode().decode("cp1252", "replace") in headers,
        "cp1252": name.encode("cp1252", "ignore").decode(errors="replace") in headers,
    }
    for encoding in filter(garbled.get, garbled):
        return f"Their names are garbled. Read the file with encoding={encoding!r}."
    cell = re.compile(rf"""(['";,|]|\\t){re.escape(name)}(['";,|]|\\t)""")
    for number, row in enumerate(first_rows, start=1):
        if cell.search(repr(row)):
            return (
                f"That name is in row {number}, as if a title stood above the header. If so, read "
                f"the file with skiprows={number}, and one more for each blank line above it."
            )
    for header in headers:
        for separator in ";\t,| ":
            cells = [cell.strip("\"' ") for cell in header.split(separator)]
            if name in cells and len(cells) > len(headers):
                return (
                    f"The file was read with the wrong separator: {header[:60]!r} is one name. "
                    f"Read it with sep={separator!r}, and decimal=',' if it has decimal commas."
                )
    return suggestion(name, names)
