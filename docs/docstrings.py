"""A griffe extension that shows parameters in the API reference as the docstrings give them."""

import re
from typing import Any

import griffe

ENTRY = re.compile(r"^([*\w]+(?:, [*\w]+)*)(?: : (.+))?\n    ", re.MULTILINE)


class AsWritten(griffe.Extension):
    """Undo griffe's reading of numpy's style.

    It splits ``a, b : float`` into two entries, gives both the default of the first, and takes the
    quotes from a set of choices.
    """

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Restore the entries of a constructor."""
        _restore(cls.docstring)

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Restore the entries, and show the value of a default that is an internal constant."""
        _restore(func.docstring)
        for parameter in func.parameters:
            path = getattr(parameter.default, "canonical_path", "")
            if path.startswith("mrlate.") and path.rpartition(".")[2].isupper():
                parameter.default = func.modules_collection[path].value


def _restore(docstring: griffe.Docstring | None) -> None:
    for section in docstring.parsed if docstring else ():
        if section.kind is griffe.DocstringSectionKind.parameters:
            entries = ENTRY.findall(docstring.value)
            by_first_name = {names.split(",")[0]: (names, kind) for names, kind in entries}
            section.value = [entry for entry in section.value if entry.name in by_first_name]
            for entry in section.value:
                entry.name, entry.annotation = by_first_name[entry.name]
                entry.value = None  # The annotation has the default.
