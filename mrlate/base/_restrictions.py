"""Read linear restrictions R·params = r, in statsmodels' and linearmodels' spellings."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import FormulaError, InputError
from mrlate._typing import Floats


def as_pair(given: Any) -> tuple[Any, Any]:
    """A restriction and its values, which statsmodels gives in one tuple."""
    if not (isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0])):
        return given, None
    are_two_rows = np.ndim(given[0]) == 1 and np.size(given[0]) == np.size(given[1]) > 1
    return (given, None) if are_two_rows else given


def read_restrictions(
    restriction: Any, value: Any, formula: Any, names: pd.Index, labels: Sequence[str], hint: str
) -> tuple[Floats, Floats, str]:
    """R (q, k), r (q,) and the null hypothesis in words.

    ``labels`` has the parameters' ``names`` as text, and ``hint`` ends a message about them.
    """
    if _is_text(restriction):
        restriction, formula = formula, restriction
    if formula is not None and (restriction is not None or value is not None):
        raise InputError("Give either a formula, or a restriction and its value.")
    if formula is not None:
        restriction, value = _parsed(formula, labels, hint)
    if isinstance(restriction, pd.Series):
        restriction = restriction.to_frame().T
    if isinstance(restriction, pd.DataFrame) and set(restriction) <= set(names):
        restriction = restriction.reindex(columns=names, fill_value=0)
    try:
        given = np.eye(len(names)) if restriction is None else restriction
        matrix = np.atleast_2d(np.asarray_chkfinite(given, dtype=float))
        target = np.asarray_chkfinite([0] * len(matrix) if value is None else value, float).ravel()
    except (TypeError, ValueError) as error:
        raise InputError("A restriction is a formula, or a matrix of finite numbers.") from error
    if matrix.shape != (len(target), len(names)):
        raise InputError(
            f"The restriction needs one column for each of {len(names)} parameter(s), and one "
            f"row for each value; it is {matrix.shape} with {len(target)} value(s). {hint}".rstrip()
        )
    return matrix, target, "the linear restrictions hold" if formula is None else str(formula)


def _is_text(given: Any) -> bool:
    if isinstance(given, Mapping):
        return True
    return any(isinstance(item, str) for item in np.asarray(given, dtype=object).flat)


def _parsed(formula: Any, labels: Sequence[str], hint: str) -> tuple[Floats, Floats]:
    """By patsy, which reads any name as it is printed, and ``a = b = 0`` as two restrictions."""
    from patsy import DesignInfo, PatsyError

    if isinstance(formula, Mapping):
        texts = [f"{left} = {right}" for left, right in formula.items()]
    else:
        texts = [str(text) for text in np.ravel(formula)]
    spellings = {f"`{label}`": position for position, label in enumerate(labels)}
    for position, label in enumerate(labels):
        if not re.fullmatch(r"[\d.]+", label):  # Without backticks, that is a number.
            spellings[label] = position
    try:
        with np.errstate(all="raise"):
            read = DesignInfo(list(spellings)).linear_constraint(texts)
    except (PatsyError, ValueError, IndexError, FloatingPointError) as error:
        cause = "it is empty" if isinstance(error, IndexError) else getattr(error, "message", error)
        raise FormulaError(
            f"Cannot read {formula!r} as restrictions on {', '.join(labels)}: {cause}. "
            f"{hint}".rstrip()
        ) from None
    return read.coefs @ np.eye(len(labels))[list(spellings.values())], read.constants.ravel()
