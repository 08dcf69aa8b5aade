"""Column types: tidy numbers and text, read yes and no, and refuse what is ambiguous."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mrlate._errors import InputError, listing, plain
from mrlate._typing import Floats

_CACHED_ROWS = 2**16  # Few enough that a second pass finds them in the processor's cache.
_ANSWERS = {"yes": 1.0, "true": 1.0, "1": 1.0, "no": 0.0, "false": 0.0, "0": 0.0}
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_LOOKS_LIKE_A_NUMBER = re.compile(r"[-+−$€£(]*\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%€)]?")


def tidy(column: pd.Series) -> pd.Series:
    """Make fractions float64 with NaN for missing, and blank text missing. Integers stay exact."""
    dtype = column.dtype
    if dtype.kind == "c":
        raise InputError(f"{column.name!r} holds complex numbers. Take their real part.")
    if dtype.kind in "iumM" or dtype in (np.float64, np.bool_):
        return column
    if dtype.kind in "fb":
        return _with_values(column, _floats(column))
    codes, labels = factorize(column)
    if isinstance(dtype, pd.CategoricalDtype):
        return column.where(codes >= 0)
    if not all(_is_number(label) for label in labels):
        return _with_values(column, _decode(codes, labels, object))
    if all(float(label).is_integer() for label in labels) and not _are_floats(labels):
        return _with_values(column, _decode(codes, [int(label) for label in labels], object))
    return _with_values(column, _decode(codes, labels))


def plain_extent(values: Any) -> tuple[float, float] | None:
    """The least and greatest of floats that are all finite and need no tidying; else None."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return None
    low, high = math.inf, -math.inf
    for start in range(0, len(values), _CACHED_ROWS):
        block = values[start : start + _CACHED_ROWS]
        # A NaN wins, since it comes first.
        low, high = min(np.minimum.reduce(block), low), max(np.maximum.reduce(block), high)
        if not (math.isfinite(low) and math.isfinite(high)):
            return None
    return low, high


def widen(column: pd.Series) -> pd.Series:
    """A tidy column with integers as float64 too, since powers overflow any integer type."""
    return _with_values(column, _floats(column)) if is_whole(column) else column


def factorize(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Number a column's distinct values, with -1 for those that are missing or blank."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"{column.name!r} must hold one number or label in each row.") from error
    labels = distinct.tolist()
    # Arrow keeps NaN apart from null, and Stata writes a missing string as "".
    absent = np.array(
        [not label.strip() if isinstance(label, str) else label != label for label in labels], bool
    )
    if absent.any():
        codes = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1)[codes]
        labels = [label for label, gone in zip(labels, absent, strict=True) if not gone]
    return codes, labels


def is_whole(column: pd.Series) -> bool:
    """Whether a tidy column holds integers, of any width."""
    kind = column.dtype.kind
    return kind in "iu" or (column.dtype == object and types.infer_dtype(column) == "integer")


def is_numeric(column: pd.Series) -> bool:
    """Whether a tidy column holds numbers."""
    return column.dtype.kind in "fb" or is_whole(column)


def is_indicator(values: Floats) -> bool:
    """Whether every value is 1, 0 or missing."""
    others = (values != 0) & (values != 1)
    return not others.any() or bool((np.isnan(values) == others).all())


def is_single_precision(values: np.ndarray) -> bool:
    """Whether fractions were stored as float32, whose 0.7 is below 0.7 once it is widened."""
    if values.dtype != np.float64:
        return False
    with np.errstate(over="ignore"):
        exact = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    return exact and not np.array_equal(np.rint(values), values, equal_nan=True)


def refuse_lookalikes(labels: list[Any], name: Any) -> None:
    """Refuse labels such as 7, "7" and "7 ", which would split one group into several."""
    seen: dict[str, Any] = {}
    for label in labels:
        first = seen.setdefault(str(plain(label)).strip(), label)
        if first is not label:
            raise InputError(
                f"{name!r} holds both {first!r} and {label!r}, which would be different groups. "
                "Make them one, as with .astype(str).str.strip()."
            )


def read_answers(column: pd.Series) -> Floats | None:
    """Read yes/no or true/false, in any case and spacing; None if there is any other label."""
    codes, labels = factorize(column)
    answers = [_ANSWERS.get(str(plain(label)).strip().lower()) for label in labels]
    return None if None in answers else _decode(codes, answers)


def as_numbers(column: pd.Series, name: str) -> Floats:
    """A tidy column that must be numeric, as float64."""
    if is_numeric(column):
        return _floats(column)
    codes, labels = factorize(column)
    if all(_is_number(label) for label in labels):
        return _decode(codes, labels)
    answers = read_answers(column)
    if answers is not None:
        return answers
    refuse_numbers_in_text(column, name)
    raise InputError(
        f"{name!r} must be numeric, but it holds {listing(labels, 5)}. Convert it to numbers; "
        "for a Stata file, read_stata(..., convert_categoricals=False) keeps the codes."
    )


def as_binary(column: pd.Series, name: str) -> Floats:
    """A tidy treatment or a report of one, as 1, 0 and NaN. Other codes are never guessed."""
    if is_numeric(column):
        if is_indicator(values := _floats(column)):
            return values
    elif (answers := read_answers(column)) is not None:
        return answers
    labels = sorted_labels(factorize(column)[1])
    quoted = name if name.isidentifier() or name.endswith(")") else f"`{name}`"
    message = (
        f"The treatment {name!r} must be 1, 0 or missing, but it holds {listing(labels)}. Say "
        f"which values mean what: recode({quoted}, treated=[...], untreated=[...]) makes every "
        "other value unknown."
    )
    if len(labels) > 8 and is_numeric(column):
        message += f" For a score, use threshold({quoted}, cutoff, band=0.1)."
    raise InputError(message)


def refuse_numbers_in_text(column: pd.Series, name: str) -> None:
    """Refuse text that is mostly numbers, which would otherwise become thousands of dummies."""
    if column.dtype != object or is_whole(column):
        return
    codes, labels = factorize(column)
    texts = pd.Series([str(label).strip() for label in labels], dtype=object)
    numeric = np.array([bool(_LOOKS_LIKE_A_NUMBER.fullmatch(text)) for text in texts], dtype=bool)
    if not numeric.any() or max(numeric.mean(), numeric[codes[codes >= 0]].mean()) < 0.5:
        return
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    cause = f"because of {listing(unreadable, 5)}" if len(unreadable) else f"as {listing(texts, 3)}"
    raise InputError(
        f"{name!r} looks like numbers but is stored as text, {cause}. Convert it with "
        "pd.to_numeric, or read the file with na_values=, decimal= or thousands=. "
        f"If it is a category, write C({name})."
    )


def sorted_labels(labels: list[Any]) -> list[Any]:
    """Labels in their natural order, or as text if their types are mixed."""
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _is_number(label: Any) -> bool:
    return not isinstance(label, str) and types.infer_dtype([label]) in _NUMBER_KINDS


def _are_floats(labels: list[Any]) -> bool:
    return all(isinstance(label, float | bool | np.bool_) for label in labels)


def _floats(column: pd.Series) -> Floats:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.values, dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def _decode(codes: np.ndarray, values: list[Any], dtype: type = float) -> np.ndarray:
    return np.fromiter([*values, np.nan], dtype)[codes]


def _with_values(column: pd.Series, values: np.ndarray) -> pd.Series:
    return pd.Series(values, column.index, values.dtype, column.name, copy=False)
