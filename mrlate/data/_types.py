"""Column types: widen numbers, read yes and no, and refuse what is ambiguous."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from mrlate._errors import InputError, listing, plain
from mrlate._typing import Floats

_ANSWERS = {"yes": 1.0, "true": 1.0, "1": 1.0, "no": 0.0, "false": 0.0, "0": 0.0}
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_LOOKS_LIKE_A_NUMBER = re.compile(r"[-+−$€£(]*\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%€)]?")


def widen(column: pd.Series) -> pd.Series:
    """Make every kind of number float64, with NaN for missing, and blank text missing.

    Integers become floats too, since powers overflow any integer type. A plain bool stays.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype in (np.float64, np.bool_):
        return column
    if types.is_complex_dtype(dtype):
        raise InputError(f"{column.name!r} holds complex numbers. Take their real part.")
    if dtype.kind in "mM":
        return column
    if not isinstance(dtype, pd.CategoricalDtype):
        if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
            return _with_values(column, column.to_numpy(dtype=float, na_value=np.nan))
        column = column.astype(object)
    codes, labels = factorize(column)
    if column.dtype == object and all(_is_number(label) for label in labels):
        return _with_values(column, _decode(codes, [float(label) for label in labels]))
    return column.where(codes >= 0)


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


def is_numeric(column: pd.Series) -> bool:
    """Whether a widened column holds numbers."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fb"


def is_single_precision(values: np.ndarray) -> bool:
    """Whether fractions were stored as float32, whose 0.7 is below 0.7 once it is widened."""
    if values.dtype != np.float64:
        return False
    with np.errstate(over="ignore"):
        exact = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    return exact and not np.array_equal(np.rint(values), values, equal_nan=True)


def exact_labels(stored: pd.Series, widened: pd.Series) -> pd.Series:
    """A column for ``C()``: as a category, if it holds identifiers that floats would merge."""
    too_long = stored.dtype.kind in "iu" and widened.abs().max() > 2**53
    return stored.astype("category") if too_long else widened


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
    """A column that must be numeric, as float64."""
    column = widen(column)
    if is_numeric(column):
        return column.to_numpy(dtype=float)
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
    """A treatment or a report of one, as 1, 0 and NaN. Other codes are never guessed."""
    column = widen(column)
    if is_numeric(column):
        values = column.to_numpy(dtype=float)
        if ((values == 0) | (values == 1) | np.isnan(values)).all():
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
    if column.dtype != object:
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


def _decode(codes: np.ndarray, values: list[Any]) -> Floats:
    return np.array([*values, np.nan], dtype=float)[codes]


def _with_values(column: pd.Series, values: Floats) -> pd.Series:
    return pd.Series(values, index=column.index, name=column.name, copy=False)
