"""The package's warnings: their four categories, their codes, and how they are given.

Each warning is defined where it arises, by one call of `WarningText` with its code, its category
and its text. ``docs/warnings.md`` lists every code. No code reads a warning's text.
"""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class MRLATEWarning(UserWarning):
    """A result was produced, but there is a reason to read it with care.

    Attributes
    ----------
    code : str
        Which warning it is, such as ``"few-clusters"``. The text may change, and the code does not.
    """

    code = ""


class AssumptionWarning(MRLATEWarning):
    """The estimate may be wrong, or mean something else: an assumption seems to fail."""


class InputWarning(MRLATEWarning):
    """The input may have been misread."""


class InferenceWarning(MRLATEWarning):
    """The standard errors may be wrong, and with them the intervals and p-values."""


class OmissionWarning(MRLATEWarning):
    """Something was left out. The rest stands."""


CATEGORIES = AssumptionWarning, InputWarning, InferenceWarning, OmissionWarning  # By severity.


class WarningText(str):
    """The text of a warning, as ``results.warnings`` holds it.

    Attributes
    ----------
    code : str
        Which warning it is.
    category : type
        One of `CATEGORIES`.
    """

    code: str
    category: type[MRLATEWarning]
    _quotes: tuple[str, ...]  # The parts of the text that are values of the data, such as ids.

    def __new__(
        cls, code: str, category: type[MRLATEWarning], text: str, quotes: tuple[str, ...] = ()
    ) -> "WarningText":
        warning = super().__new__(cls, text)
        warning.code, warning.category, warning._quotes = code, category, quotes
        return warning

    def _reworded(self, text: str) -> "WarningText":
        """The same warning with another text."""
        return type(self)(self.code, self.category, text, self._quotes)


def without_quotes(warning: WarningText) -> WarningText:
    """The warning with no value of the data in it, for results that are to be shared."""
    text = str(warning)
    for quote in sorted(warning._quotes, key=len, reverse=True):
        text = re.sub(rf"(?<![\w']){re.escape(quote)}(?![\w'])", "...", text)
    return type(warning)(warning.code, warning.category, text)


def about_outcome(warning: WarningText, outcome: str) -> WarningText:
    """The warning with its fit's outcome at the end, by which it can be traced in a loop."""
    return warning._reworded(warning + _outcome_suffix(outcome))


def without_outcome(warning: WarningText, outcome: str) -> WarningText:
    """The reverse of `about_outcome`, for a warning that several fits share."""
    return warning._reworded(warning.removesuffix(_outcome_suffix(outcome)))


def _outcome_suffix(outcome: str) -> str:
    return f" (Outcome: {outcome})"


def by_severity(found: Iterable[WarningText]) -> tuple[WarningText, ...]:
    """The warnings, most severe category first. Within a category they keep their order."""
    return tuple(sorted(found, key=lambda warning: CATEGORIES.index(warning.category)))


# Python's own warning filters are shared by all threads, so workers could not restore them safely.
_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Give no warnings within, as in the draws of a simulation."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(*found: WarningText) -> None:
    """Give warnings, pointing at the first line of the call stack that is not ours."""
    if _QUIET.get() or not found:
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "mrlate":
        level, frame = level + 1, frame.f_back
    for text in found:
        warning = text.category(str(text))
        warning.code = text.code
        warnings.warn(warning, stacklevel=level)
