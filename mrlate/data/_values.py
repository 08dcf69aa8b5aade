"""A column's values: normalise them, refuse what cannot be read, and point out what is suspect."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from mrlate._errors import InputError, counted, listing, plain
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import InputWarning, WarningText

# Types.

_XPORT_ZERO = 16.0**-65  # What pandas makes of a zero in a SAS transport file.
_HUGE = 1e150  # The square of a larger number overflows once a few are added.
_CACHED_ROWS = 2**16  # Few enough that a second pass finds them in the processor's cache.
_ANSWERS = {"yes": 1.0, "true": 1.0, "1": 1.0, "no": 0.0, "false": 0.0, "0": 0.0}
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_BLANKS = "If the file has a space for a missing value, read it with na_values=' '."
NUMBER = re.compile(r"[-+−$€£(]*\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%€)]?")


def normalise(column: pd.Series, decode: bool = True) -> pd.Series:
    """Make fractions float64, bytes text, and NaN of what is missing. Integers stay exact."""
    dtype = column.dtype
    if dtype.kind == "c":
        raise InputError(f"{column.name!r} holds complex numbers. Take their real part.")
    if dtype.kind in "iumM" or dtype == np.bool_:
        return column
    if dtype.kind in "fb":
        values = _floats(column)
        zero = values == _XPORT_ZERO
        return _with_values(column, np.where(zero, 0.0, values) if zero.any() else values)
    codes, stored = factorize(column)
    labels = [readable(label) for label in stored] if decode else stored
    if isinstance(dtype, pd.CategoricalDtype):
        column = column.where(codes >= 0)
        return column if labels == stored else column.map(readable, na_action="ignore")
    if not all(map(is_number, labels)) or isinstance(dtype, pd.StringDtype):
        return _with_values(column, _spread(codes, labels, object))
    if all(float(n).is_integer() for n in labels) and {*map(type, labels)} - {float, bool}:
        return _with_values(column, _spread(codes, [int(label) for label in labels], object))
    return _with_values(column, _spread(codes, labels))


def readable(label: Any) -> Any:
    """One value, without the marks that a SAS file leaves on it."""
    if not isinstance(label, bytes):
        return 0.0 if isinstance(label, float) and label == _XPORT_ZERO else label
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


class Plain(NamedTuple):
    """Floats (n,) that are all finite and need no normalising, with the least and the greatest."""

    values: Floats
    extent: tuple[float, float]


def as_plain(column: pd.Series) -> Plain | None:
    """The column, if it is plain, as most are. One scan tells, and spares it every other check."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub" and len(column):
        whole = column.to_numpy()
        return Plain(whole.astype(float), (float(whole.min()), float(whole.max())))
    if column.dtype != np.float64:
        return None
    values, low, high = column.values, math.inf, -math.inf
    for start in range(0, len(values), _CACHED_ROWS):
        block = values[start : start + _CACHED_ROWS]
        low = min(np.minimum.reduce(block), low)
        high = max(np.maximum.reduce(block), high)
        if not (low >= -_HUGE and high <= _HUGE):  # A NaN came first, so it has won.
            return None
    return None if _XPORT_ZERO in (low, high) else Plain(values, (float(low), float(high)))


def widen(column: pd.Series) -> pd.Series:
    """A normalised column with integers as float64 too, since powers overflow any integer."""
    return _with_values(column, _floats(column)) if is_whole(column) else column


def factorize(column: pd.Series, sort: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Each row's code (n,), which is -1 where it is missing or blank; and each code's label."""
    try:
        codes, distinct = pd.factorize(column, sort=sort)
    except TypeError as error:
        raise InputError(f"{column.name!r} must hold one number or label in each row.") from error
    labels = distinct.tolist()
    # Arrow keeps NaN apart from null, and Stata and SAS write a missing string as blanks.
    if not is_trimmed_text(labels) and (absent := np.array([*map(_is_blank, labels)], bool)).any():
        codes = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1)[codes]
        labels = [label for label, gone in zip(labels, absent, strict=True) if not gone]
    return codes, labels


def is_trimmed_text(labels: list[Any]) -> bool:
    """Whether all are text with no outer spaces, which spares many ids a look at each."""
    return {*map(type, labels)} == {str} and all(labels) and [*map(str.strip, labels)] == labels


def is_number(label: Any) -> bool:
    """Whether one value is a number, of any type."""
    return not isinstance(label, str) and types.infer_dtype([label]) in _NUMBER_KINDS


def is_whole(column: pd.Series) -> bool:
    """Whether a normalised column holds integers, of any width."""
    dtype = column.dtype
    return dtype.kind in "iu" or (dtype == "object" and types.infer_dtype(column) == "integer")


def is_numeric(column: pd.Series) -> bool:
    """Whether a normalised column holds numbers."""
    return column.dtype.kind in "fb" or is_whole(column)


def holds_bytes(column: pd.Series) -> bool:
    """Whether a column, as it is stored, has bytes among its values."""
    is_text = column.dtype.kind in "OS"
    return is_text and any(isinstance(label, bytes) for label in factorize(column)[1])


def is_single_precision(values: np.ndarray) -> bool:
    """Whether fractions were stored as float32, whose 0.7 is below 0.7 once it is widened."""
    with np.errstate(over="ignore"):
        exact = values.dtype == float and np.array_equal(values.astype("f4"), values, True)
    return exact and not np.array_equal(np.rint(values), values, equal_nan=True)


def text_of(label: Any) -> str:
    """A label as it would be typed."""
    return (label if isinstance(label, str) else str(plain(label))).strip()


def answer(label: Any) -> float | None:
    """Read yes/no, true/false or 1/0, in any case and spacing; None for any other label."""
    return _ANSWERS.get(text_of(label).lower())


def as_numbers(column: pd.Series, name: str) -> Floats:
    """A normalised column that must be numeric, as float64 (n,)."""
    if is_numeric(column):
        return _floats(column)
    codes, labels = factorize(column)
    numbers = labels if all(map(is_number, labels)) else [answer(label) for label in labels]
    if None not in numbers:
        return _spread(codes, numbers)
    refuse_numbers_in_text(column, name)
    raise InputError(
        f"{name!r} must be numeric, but it holds {listing(labels, 5)}. Convert it to numbers; "
        "for a Stata file, read_stata(..., convert_categoricals=False) keeps the codes."
    )


def as_binary(column: pd.Series, name: str) -> Floats:
    """A normalised treatment or report, as 1, 0 and NaN (n,). Other codes are never guessed."""
    if is_numeric(column):
        values = _floats(column)
        others = (values != 0) & (values != 1)
        if not others.any() or (others == np.isnan(values)).all():
            return values
    codes, labels = factorize(column)
    answers = [answer(label) for label in labels]
    if None not in answers:
        return _spread(codes, answers)
    quoted = name if name.isidentifier() or name.endswith(")") else f"`{name}`"
    advice = ""
    if not is_numeric(column) and all(NUMBER.fullmatch(str(label)) for label in labels):
        advice += f" These numbers are stored as text. {_BLANKS}"
    if is_numeric(column):
        if len(labels) > 8:
            advice += f" For a score, use threshold({quoted}, cutoff, band=0.1)."
        if len(labels) > 2:
            advice += " For a continuous or a second endogenous regressor, use LinearIV."
            advice += " For an effect that varies with a covariate, use interact=."
    raise InputError(
        f"The treatment {name!r} must be 1, 0 or missing, but it holds "
        f"{listing(sorted_labels(labels))}. Say which values mean what: recode({quoted}, "
        f"treated=[...], untreated=[...]) makes every other value unknown.{advice}"
    )


def require_finite(values: Floats, name: str) -> Floats:
    """Refuse values that are infinite, or whose squares are. They are not missing."""
    if not ((values > _HUGE).any() or (values < -_HUGE).any()):
        return values
    by_row = values.reshape(len(values), -1)
    count = int(np.isinf(by_row).any(axis=1).sum())
    if count:
        raise InputError(
            f"{name!r} is infinite in {counted(count, 'row')}, as a log of zero or a division by "
            "zero would be. Change the term, or set those rows to missing to drop them."
        )
    count = int((np.abs(by_row) > _HUGE).any(axis=1).sum())
    raise InputError(
        f"{name!r} is beyond {_HUGE:g} in {counted(count, 'row')}, which is too large to compute "
        "with. If that is a code for missing, as Stata's 8.99e307 is, set those rows to missing; "
        "if not, change its units."
    )


def refuse_lookalikes(labels: list[Any], name: Any) -> None:
    """Refuse labels such as 7, "7" and "7 ", which would split one group into several."""
    seen: dict[str, Any] = {}
    for label in labels:
        first = seen.setdefault(text_of(label), label)
        if first != label:
            raise InputError(
                f"{name!r} holds both {first!r} and {label!r}, which would be different groups. "
                "Make them one, as with .astype(str).str.strip()."
            )


def refuse_numbers_in_text(column: pd.Series, name: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise become thousands of dummies."""
    if column.dtype != object or is_whole(column):
        return
    codes, labels = factorize(column)
    texts = pd.Series([str(label).strip() for label in labels], dtype=object)
    numeric = np.array([bool(NUMBER.fullmatch(text)) for text in texts], dtype=bool)
    if not numeric.any() or max(numeric.mean(), numeric[codes[codes >= 0]].mean()) < 0.5:
        return
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    cause = f"because of {listing(unreadable, 5)}" if len(unreadable) else f"as {listing(texts, 3)}"
    raise InputError(
        f"{name!r} looks like numbers but is stored as text, {cause}. Convert it with "
        "pd.to_numeric, or read the file with na_values=, decimal= or thousands=. "
        f"If it is a category, write C({name}).{'' if len(unreadable) else ' ' + _BLANKS}"
    )


def sorted_labels(labels: list[Any]) -> list[Any]:
    """Labels in their natural order, or as text if their types are mixed."""
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _is_blank(label: Any) -> bool:
    if isinstance(label, str):
        return not label.strip()
    return not label.strip(b" \t\0") if isinstance(label, bytes) else label != label


def _floats(column: pd.Series) -> Floats:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.values, dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def _spread(codes: np.ndarray, values: list[Any], dtype: type = float) -> np.ndarray:
    """The value (n,) that each code stands for, and NaN for -1."""
    return np.fromiter([*values, np.nan], dtype)[codes]


def _with_values(column: pd.Series, values: np.ndarray) -> pd.Series:
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)


# Codes for "no answer", such as -99.

# Of either sign: 7 to 9, 66, 77, 88, 96 to 99, and the like of 998, 8888 and 99900. Also -1 to -6.
_USUAL = re.compile(r"-?([7-9]|66|77|88|9[6-9]|([6-9])\2+\d|9{3,}0+)|-[1-6]")
_POSSIBLE = re.compile(r"-\d+|\d0{2,}")
_TYPE_LIMITS = {n for k in (7, 8, 15, 16, 31, 32, 63) for n in (-(2.0**k), 1 - 2.0**k, 2.0**k - 1)}
_MANY = 12  # No rule tells more rows of one value from so many.
_GLIMPSE = 4096  # So many rows tell whether the whole column is worth sorting.


def sentinels(
    values: Floats, extent: tuple[float, float] | None, ids: bool, counts: Integers | None = None
) -> list[float]:
    """The values at either end that look like codes, are repeated, and stand apart.

    ``values`` is (n,). If they are distinct, ``counts`` (n,) says how many rows each stands for.
    """
    low, high = extent or extent_of(values)
    if not (may_be_a_code(low) or may_be_a_code(high)) or (-low == high and high < 10):
        return []
    if counts is not None:
        return _at_either_end(np.repeat(values, np.minimum(counts, _MANY)), ids)
    glimpse = np.append(values[:: len(values) // _GLIMPSE + 1], [low, high] * 10)
    if len(values) > _GLIMPSE and not _at_either_end(glimpse, ids):
        return []
    return _at_either_end(values, ids)


def extent_of(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the values that are not missing."""
    return np.fmin.reduce(values).item(), np.fmax.reduce(values).item()


def may_be_a_code(value: float) -> bool:
    """Whether anyone would choose this number for a code."""
    return _is_usual(value) or (value % 1 == 0 and bool(_POSSIBLE.fullmatch(f"{value:.0f}")))


def _is_usual(value: float) -> bool:
    if value % 1 == 0:
        return value in _TYPE_LIMITS or abs(value) > 1e37 or bool(_USUAL.fullmatch(f"{value:.0f}"))
    # As 99.9 and 99999.99, also in float32.
    return abs(value) > 9 and not all(f"{value:{form}}".strip("-.9") for form in (".6g", ".2f"))


def _at_either_end(values: Floats, ids: bool) -> list[float]:
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    codes: list[float] = []
    for inward, rows in (distinct, counts), (distinct[::-1], counts[::-1]):
        candidates = list(takewhile(may_be_a_code, inward[:-1][:10].tolist()))
        for count in range(len(candidates), 0, -1):
            if _stand_apart(inward, rows, count, ids):
                codes += candidates[:count]
                break
    return sorted(set(codes))


def _stand_apart(inward: Floats, rows: np.ndarray, count: int, ids: bool) -> bool:
    """Whether the first ``count`` of the distinct values, from one end, are not of the rest.

    ``inward`` (m,) holds those values in order from that end, and ``rows`` (m,) their counts.
    """
    code, edge, rest = inward[count - 1], inward[count], inward[count:]
    gap = abs(code - edge)
    spread = abs(rest[-1] - edge)
    largest = max(abs(edge), abs(rest[-1]))
    coded = rows[:count].max()
    is_usual = all(map(_is_usual, inward[:count].tolist()))
    if coded < 2 or not is_usual:  # Only a gulf speaks for one row, or for an odd number.
        is_likely = coded > 1 or (is_usual and abs(code) > 98)
        return is_likely and gap > 5 * largest and len(rest) > 10 and not ids
    if abs(code) < 10 and (len(rest) < 2 or (code > 0 and (ids or code < edge))):
        return False
    if code < 0 <= edge and (len(rest) > 10 or gap > 4):  # Unless it counts up from below zero.
        counts_up = gap <= max(1, count - 3) and np.isin([1, 2, 3], rest[:5]).sum() > 1
        return not counts_up or (ids and count == 1)
    # A tail that thins out leaves gaps too, so the rest must end abruptly, or the gap be great.
    near = np.abs(rest - edge) <= gap / 2
    is_abrupt = near.sum() > 2 and rows[count:][near].sum() >= _MANY
    if gap > largest or (gap > spread / (4 if ids else 20) and is_abrupt):
        return True
    is_scale = rest.min() in (0, 1) and spread == len(rest) - 1 and rows[count] >= 10 and gap > 1
    return not ids and (is_scale or (coded >= 10 and len(rest) > 10 and gap > spread / 4))


# Warnings.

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
# Each begins with a sign that it may apply, which is far quicker to search for.
_SPELLINGS: list[tuple[str, str, Any]] = [
    ("00:00", r"[ t]00:00:00(\.0+)?(z|\+00:00)?$", ""),
    (r"e\+", r"^\d(\.\d+)?e\+\d\d$", lambda number: f"{float(number[0]):.0f}"),
    ("[‐-―−]", r"[‐-―−]", "-"),
    (r"[,' ]\d", r"(?<=\d)[,' ](?=\d{3}\b)", ""),
    (r"\n[-+0]|[.,]", r"^\+?(-?)0*(\d+)([.,]0*)?$", r"\1\2"),
    (rf"[-{_PUNCTUATION}]\d", rf"(?<=\d)[-{_PUNCTUATION}]+(?=\d)|^\.(?=\d)", "·"),
    (rf"[{_PUNCTUATION}]", rf"[{_PUNCTUATION}]", ""),
    ("-", r"(?<=\w)-(?=[^\W\d]|\d{3})", ""),
    ("0(?<=[a-z]0)", r"0(?<=[a-z]0)0*(?=\d+$)", ""),
]
_AS_SHAPE = bytes.maketrans(b"012345678", b"9" * 9)
_NO_ID = re.compile(r"(?m)^[^\n1-9]+$")  # Every spelling of missing is such a line.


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
    texts = labels if is_trimmed_text(labels) else [*map(text_of, labels)]
    joined = "\n".join(texts)
    if joined.count("\n") >= len(texts):
        joined = "\n".join(text.replace("\n", " ") for text in texts)
    shapes = Counter(joined.encode(errors="replace").translate(_AS_SHAPE).split(b"\n"))
    if len(shapes) == 1 and b"9" in next(iter(shapes)) and joined.isascii():
        return  # Ids of one width, which differ only in their digits.
    n_ids = sum(count for shape, count in shapes.items() if b"9" in shape)
    are_ids = n_ids > max(10, len(texts) - 4)
    missing = [
        text
        for text in _NO_ID.findall(joined)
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
    if len(set(keys)) == len(keys):
        return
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
    lines = lines if lines.isascii() else _MOJIBAKE.sub(_as_utf8, lines)
    lines = unicodedata.normalize("NFKD", lines).casefold()
    for sign, pattern, replacement in _SPELLINGS:
        if re.search(sign, f"\n{lines}"):
            lines = re.sub(pattern, replacement, lines, flags=re.MULTILINE)
    return lines


def _as_utf8(garbled: re.Match[str]) -> str:
    return garbled[0].encode("cp1252", "ignore").decode("utf-8", "ignore")


def about_dummies(
    column: pd.Series, levels: list[Any], name: str, is_control: bool
) -> Iterator[WarningText]:
    """Warnings about a column that became dummies although ``C()`` did not ask for them."""
    are_dates = all(isinstance(level, _TIMES) or _DATE.fullmatch(str(level)) for level in levels)
    if are_dates and column.dtype == object:
        holds, remedy = "dates or times", "for a trend, convert it to a number"
    elif _are_quantities(column, levels, is_control):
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


def _are_quantities(column: pd.Series, levels: list[Any], is_control: bool) -> bool:
    """Whether a category's levels are too many numbers to be meant as one.

    Readers of labelled files give ordered categories, or floats. Integers or text that nearly fill
    their range are as a rule codes, such as those of states or years. Dummies for a control do
    little harm, but those for an instrument or a treatment make another estimator.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype) or len(levels) <= (
        10 if is_control else 2
    ):
        return False
    if not all(NUMBER.fullmatch(str(level)) for level in levels):
        return False
    categories = column.cat.categories
    if not is_control or any(isinstance(category, float) for category in categories):
        return True
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    are_codes = (numbers % 1 == 0).all() and numbers.max() - numbers.min() < 2 * len(levels)
    return len(levels) > 20 and (column.cat.ordered or not are_codes)
