"""Point out values that can be used as they are, but probably do not mean what they seem to."""

import datetime
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import counted, listing
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import InputWarning, WarningText
from mrlate.data._sentinels import extent_of, may_be_a_code, sentinels
from mrlate.data._types import NUMBER, answer, as_numbers, factorize, is_number, is_numeric, text_of

_STATA = "read_stata(..., convert_categoricals=False) keeps a Stata file's codes"
_MISSING = re.compile(r"\.[a-zA-Z_]?|nan|NaN|NaT|<NA>|#?N/A|n/a|NULL|null|#[A-Z/0]+[!?]")
_MISSING_AMONG_IDS = re.compile(
    r"none|missing|unknown|refus(ed|al)|do(n.?t| not) know|dk|no (answer|response)|inapplicable"
    r"|not (applicable|asked|stated|reported|in universe)|niu|--?|\?|\.\."
)
_MOJIBAKE = re.compile("(?:[ÂÃÄÅ][^\0-\x7f])+")  # UTF-8 that was read as Windows-1252.
_TIMES = datetime.date | datetime.time | datetime.timedelta | pd.Period
_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{2,4}|\d\d?-?[A-Za-z]{3}-?\d{4})([ T]\d.*)?")
_PUNCTUATION = r""" \t.,;:!?&'"`´‘’“”()/\\_\0-\x08\u0300-\u036f\u00ad\u200b-\u200f\ufeff"""
# What to replace, in turn, so that the spellings of one label agree. A+, A- and 1.10 stay apart.
_SPELLINGS: list[tuple[str, Any]] = [
    (r"[ t]00:00:00(\.0+)?(z|\+00:00)?$", ""),
    (r"^\d(\.\d+)?e\+\d\d$", lambda number: f"{float(number[0]):.0f}"),
    (r"[‐-―−]", "-"),
    (r"(?<=\d)[,' ](?=\d{3}\b)", ""),
    (r"^\+?(-?)0*(\d+)([.,]0*)?$", r"\1\2"),
    (rf"(?<=\d)[-{_PUNCTUATION}]+(?=\d)|^\.(?=\d)", "·"),
    (rf"[{_PUNCTUATION}]", ""),
    (r"(?<=\w)-(?=[^\W\d]|\d{3})", ""),
    (r"(?<=[a-z])0+(?=\d+$)", ""),
]


class Suspect(NamedTuple):
    """A column whose values on some rows are to be looked at.

    Attributes
    ----------
    kind : str
        How it is used: as ``"numbers"`` or ``"weights"``; as the ``"labels"`` of a declared
        category; as a ``"column"`` that is read for what it holds; or ``"raw"``, inside a term.
    values : (n,) array or Series
        On all rows of the frame, of which ``rows`` masks those in use.
    """

    name: str
    kind: str
    values: Any
    rows: Mask
    known_extent: tuple[float, float] | None = None

    @property
    def extent(self) -> tuple[float, float] | None:
        """The least and the greatest of its numbers; None if it has labels."""
        if self.kind == "weights":
            return extent_of(self.used) if self.rows.any() else (np.nan, np.nan)
        if self.kind == "numbers":
            return self.known_extent or extent_of(self.values)
        return None

    @property
    def used(self) -> Any:
        """Its values on its rows."""
        return self.values if self.rows.all() else self.values[self.rows]

    def warnings(
        self, terms: Sequence[str] = (), counts: Integers | None = None
    ) -> Iterator[WarningText]:
        """What the user must be told. ``counts`` says how many rows each value stands for."""
        if self.kind == "labels":
            yield from about_labels(factorize(self.used)[1], self.name)
            return
        extent = self.extent
        if extent is None:
            yield from about_column(self.used, self.name, terms, self.kind == "raw", counts)
        elif any(map(may_be_a_code, extent)):
            terms = terms if self.kind == "numbers" else ()
            yield from about_numbers(self.used, self.name, terms, counts=counts)


def rounded_ids(text: str) -> WarningText:
    """The warning that floats have lost the last digits of long integers."""
    return WarningText("rounded-ids", InputWarning, text)


def _may_be_missing(text: str, quotes: tuple[str, ...] = ()) -> WarningText:
    return WarningText("missing-value-code", InputWarning, text, quotes)


def _read_as_labels(text: str, quotes: tuple[str, ...] = ()) -> WarningText:
    return WarningText("numbers-and-labels", InputWarning, text, quotes)


def about_column(
    column: pd.Series,
    name: str,
    terms: Sequence[str] = (),
    raw: bool = False,
    counts: Integers | None = None,
) -> Iterator[WarningText]:
    """Warnings about a normalised column. A code that the ``terms`` name counts as dealt with.

    Yes and no may be spelt in any way, unless a term uses the ``raw`` labels.
    """
    labels = [] if is_numeric(column) or column.dtype.kind in "mM" else factorize(column)[1]
    if is_numeric(column) or (labels and all(map(is_number, labels))):
        yield from about_numbers(as_numbers(column, name), name, terms, counts=counts)
        return
    if raw or None in map(answer, labels):
        yield from about_labels(labels, name)
    numbers = [n for n in labels if not isinstance(n, bool) and NUMBER.fullmatch(str(n))]
    words = [word for word in labels if isinstance(word, str) and not NUMBER.fullmatch(word)]
    mostly = len(numbers) > 10 or (len(numbers) > len(words) and not re.search(r"\d", str(words)))
    is_mixed = mostly or None not in map(answer, words) or any(map(is_number, numbers))
    if numbers and words and is_mixed:
        yield _read_as_labels(
            f"{name!r} mixes numbers ({listing(numbers, 3)}) and labels ({listing(words, 3)}), "
            "as when only some values have a label, so it may be misread. Make it numeric "
            f"({_STATA}). For a treatment, use recode(); if each value is a category, write "
            f"C({name}).",
            quotes=(listing(numbers, 3), listing(words, 3)),
        )


def about_numbers(
    values: Floats,
    name: str,
    terms: Sequence[str] = (),
    extent: Any = None,
    ids: bool = False,
    counts: Integers | None = None,
) -> Iterator[WarningText]:
    """Warnings about numbers (n,): a column's, identifiers, or distinct values with ``counts``."""
    codes = sentinels(values, extent, ids, counts) if len(values) else []
    named = " ".join(term for term in terms if name in term) if codes else ""
    codes = [
        code for code in codes if not re.search(rf"(?<![\w.])(?<!>= ){code:.10g}(?!\d)", named)
    ]
    if not codes:
        return
    is_code = np.isin(values, codes)
    n_rows = int(is_code.sum() if counts is None else counts[is_code].sum())
    yield _may_be_missing(
        f"{name!r} is {listing(codes)} in {counted(n_rows, 'row')}, apart from its other values. "
        f"If that is a code for 'no answer', make it missing with .replace([{listing(codes)}], "
        f"np.nan): it was used as {'a group' if ids else 'a number'}.",
        quotes=(listing(codes),) if ids else (),
    )


def about_labels(labels: list[Any], name: str) -> Iterator[WarningText]:
    """Warnings about the distinct labels of a category or a group."""
    texts = [text_of(label).replace("\n", " ") for label in labels]
    joined = "\n".join(texts)
    are_ids = len(re.findall(r"(?m)^.*\d", joined)) > max(10, len(texts) - 4)
    missing = [
        text
        for text in texts
        if _MISSING.fullmatch(text)
        or (are_ids and _MISSING_AMONG_IDS.fullmatch(text.lower()))
        or (text == "NA" and re.search(r"[a-z\d]", joined))  # Not Namibia, among other countries.
    ]
    if missing:
        yield _may_be_missing(
            f"{name!r} holds {listing(missing)}, which was used as a label like any other. If "
            f"it means missing, read the file with na_values=[{listing(missing)}].",
        )
    keys = _in_one_spelling(joined).split("\n")
    keyed = list(zip(keys, labels, strict=False))
    last = dict(keyed)
    twins = [(label, last[key]) for key, label in keyed if last[key] != label]
    if twins:
        look_alike = len({unicodedata.normalize("NFKC", str(twin)) for twin in twins[0]}) == 1
        pair = " and ".join(map(ascii if look_alike else repr, twins[0]))
        yield WarningText(
            "similar-labels",
            InputWarning,
            f"{name!r} holds both {pair}, which were kept "
            f"apart ({counted(len(twins), 'such pair')}). If they are one, spell them alike, "
            "as with .str.casefold(), .str.normalize('NFKC'), pd.to_numeric or pd.to_datetime.",
            quotes=(pair,),
        )


def _in_one_spelling(lines: str) -> str:
    """Labels, one on each line, rewritten so that the spellings of one label agree."""
    lines = _MOJIBAKE.sub(_as_utf8, lines)
    lines = unicodedata.normalize("NFKD", lines).casefold()
    for pattern, replacement in _SPELLINGS:
        lines = re.sub(pattern, replacement, lines, flags=re.MULTILINE)
    return lines


def _as_utf8(garbled: re.Match[str]) -> str:
    return garbled[0].encode("cp1252", "ignore").decode("utf-8", "ignore")


def about_dummies(column: pd.Series, levels: list[Any], name: str) -> Iterator[WarningText]:
    """Warnings about a column that became dummies although ``C()`` did not ask for them."""
    are_dates = all(isinstance(level, _TIMES) or _DATE.fullmatch(str(level)) for level in levels)
    if are_dates and column.dtype == object:
        holds, remedy = "dates or times", "for a trend, convert it to a number"
    elif _are_quantities(column, levels):
        holds = "numbers stored as a category"
        remedy = (
            "if not, convert it with .astype(float), or read a Stata or SPSS file with "
            "convert_categoricals=False"
        )
    else:
        return
    yield _read_as_labels(
        f"{name!r} holds {holds}, so it became {len(levels):,} dummies. If they are meant, write "
        f"C({name}); {remedy}.",
    )


def _are_quantities(column: pd.Series, levels: list[Any]) -> bool:
    """Whether a category's levels are too many numbers to be meant as one.

    Readers of labelled files give ordered categories, or floats. Integers or text that nearly fill
    their range are as a rule codes, such as those of states or years.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype) or len(levels) <= 10:
        return False
    if not all(NUMBER.fullmatch(str(level)) for level in levels):
        return False
    categories = column.cat.categories
    if any(isinstance(category, float) for category in categories):
        return True
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    are_codes = (numbers % 1 == 0).all() and numbers.max() - numbers.min() < 2 * len(levels)
    return len(levels) > 20 and (column.cat.ordered or not are_codes)
