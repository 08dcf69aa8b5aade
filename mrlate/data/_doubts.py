"""Point out values that can be used as they are, but probably do not mean what they seem to."""

import datetime
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import counted, listing, plain
from mrlate._typing import Floats
from mrlate.data._sentinels import sentinels
from mrlate.data._types import NUMBER, answer, as_numbers, factorize, is_number, is_numeric

_STATA = "read_stata(..., convert_categoricals=False) keeps a Stata file's codes"
_MISSING = re.compile(r"\.[a-zA-Z_]?|nan|NaN|NaT|<NA>|#?N/A|n/a|NULL|null|#[A-Z/0]+[!?]")
_MISSING_AMONG_IDS = {"none", "missing", "unknown", "-", "--", "?", ".."}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{2,4}|\d\d?-?[A-Za-z]{3}-?\d{4})([ T]\d.*)?")
_PUNCTUATION = r""" \t.,;:!?&'"`´‘’“”()/\\_\u0300-\u036f\u00ad\u200b-\u200f\ufeff"""
# What to replace, in turn, so that the spellings of one label agree. A+, A- and 1.10 stay apart.
_SPELLINGS = [
    (r"[ t]00:00:00(\.0+)?$", ""),
    (r"[‐-―−]", "-"),
    (r"(?<=\d)[,' ](?=\d{3}\b)", ""),
    (r"^ *\+?0*(\d+)([.,]0*)? *$", r"\1"),
    (rf"(?<=\d)[-{_PUNCTUATION}]+(?=\d)|^\.(?=\d)", "·"),
    (rf"[{_PUNCTUATION}]", ""),
    (r"(?<=\w)-(?=[^\W\d]|\d{3})", ""),
]


def about_column(column: pd.Series, name: str, terms: str = "", raw: bool = False) -> Iterator[str]:
    """Doubts about a tidy column. A code that the ``terms`` name is taken to be dealt with.

    Yes and no may be spelt in any way, unless a term uses the ``raw`` labels.
    """
    labels = [] if is_numeric(column) or column.dtype.kind in "mM" else factorize(column)[1]
    if is_numeric(column) or (labels and all(map(is_number, labels))):
        yield from about_numbers(as_numbers(column, name), name, terms)
        return
    if raw or None in map(answer, labels):
        yield from about_labels(labels, name)
    numbers = [n for n in labels if not isinstance(n, bool) and NUMBER.fullmatch(str(n))]
    words = [word for word in labels if isinstance(word, str) and not NUMBER.fullmatch(word)]
    answers = all(answer(word) is not None for word in words)
    if (
        numbers
        and words
        and (answers or any(map(is_number, numbers)) or len(numbers) > 10 > len(words))
    ):
        yield (
            f"{name!r} mixes numbers ({listing(numbers, 3)}) and labels ({listing(words, 3)}), as "
            f"when only some values have a label, so it may be misread. {_STATA}. For a treatment, "
            f"use recode(); if each value is a category, write C({name})."
        )


def about_numbers(
    values: Floats, name: str, terms: str = "", extent: Any = None, ids: bool = False
) -> Iterator[str]:
    """Doubts about numbers, which may be identifiers."""
    codes = sentinels(values, extent, ids) if len(values) else []
    if codes := [c for c in codes if not re.search(rf"(?<![\w.]){c:.10g}(?!\d)", terms)]:
        rows = counted(int(np.isin(values, codes).sum()), "row")
        yield (
            f"{name!r} is {listing(codes)} in {rows}, apart from its other values. If that is a "
            f"code for 'no answer', make it missing with .replace([{listing(codes)}], np.nan): it "
            f"was used as {'a group' if ids else 'a number'}."
        )


def about_labels(labels: list[Any], name: str) -> Iterator[str]:
    """Doubts about the distinct labels of a category or a group."""
    texts = [str(plain(label)).replace("\n", " ").strip() for label in labels]
    joined = "\n".join(texts)
    are_ids = len(re.findall(r"(?m)^.*\d", joined)) > max(10, len(texts) - 4)
    missing = [
        text
        for text in texts
        if _MISSING.fullmatch(text)
        or (are_ids and text.lower() in _MISSING_AMONG_IDS)
        or (text == "NA" and re.search(r"[a-z\d]", joined))  # Not Namibia, among other countries.
    ]
    if missing:
        yield (
            f"{name!r} holds {listing(missing)}, which was used as a label like any other. If it "
            f"means missing, read the file with na_values=[{listing(missing)}]."
        )
    joined = unicodedata.normalize("NFKD", joined).casefold()
    for pattern, replacement in _SPELLINGS:
        joined = re.sub(pattern, replacement, joined, flags=re.MULTILINE)
    seen: dict[str, Any] = {}
    pairs = [
        (seen.setdefault(key, n), n) for key, n in zip(joined.split("\n"), labels, strict=False)
    ]
    if twins := [pair for pair in pairs if pair[0] != pair[1]]:
        yield (
            f"{name!r} holds both {twins[0][0]!a} and {twins[0][1]!a}, which were kept apart "
            f"({counted(len(twins), 'such pair')}). If they are one, spell them alike, as with "
            ".str.casefold(), .str.normalize('NFKC'), pd.to_numeric or pd.to_datetime."
        )


def about_dummies(column: pd.Series, levels: list[Any], name: str) -> Iterator[str]:
    """Doubts about a column that became dummies although ``C()`` did not ask for them."""
    became = f"so it became {len(levels):,} dummies. If they are meant, write C({name})"
    times = datetime.date | datetime.time | datetime.timedelta | pd.Period | np.datetime64
    if column.dtype == object and all(
        isinstance(n, times) or _DATE.fullmatch(str(n)) for n in levels
    ):
        yield f"{name!r} holds dates or times, {became}; for a trend, convert it to a number."
    ordered = getattr(column.dtype, "ordered", False)
    if ordered and len(levels) > 20 and all(NUMBER.fullmatch(str(level)) for level in levels):
        yield f"{name!r} holds numbers stored as a category, {became}; if not, {_STATA}."
