"""Column types: normalise numbers and text, read yes and no, and refuse what cannot be read."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from mrlate._errors import InputError, counted, listing, plain
from mrlate._typing import Floats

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


def factorize(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's code (n,), which is -1 where it is missing or blank; and each code's label."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"{column.name!r} must hold one number or label in each row.") from error
    labels = distinct.tolist()
    # Arrow keeps NaN apart from null, and Stata and SAS write a missing string as blanks.
    absent = np.array(list(map(_is_blank, labels)), bool)
    if absent.any():
        codes = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1)[codes]
        labels = [label for label, gone in zip(labels, absent, strict=True) if not gone]
    return codes, labels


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
