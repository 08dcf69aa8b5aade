"""The package's exceptions, and the pieces that their messages share with its warnings."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


class MRLATEError(Exception):
    """The root of every error that mrlate raises."""


class InputError(MRLATEError, ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class FormulaError(InputError):
    """A formula cannot be read, or one of its terms cannot be evaluated."""


class EstimationError(MRLATEError):
    """The input is well formed, but the estimate does not exist or was not reached."""


class SeparationError(EstimationError):
    """A likelihood rises for ever along ``direction``, in the space of the coefficients."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__(direction)
        self.direction = direction


class MissingExtraError(MRLATEError, ImportError):
    """An optional dependency is not installed."""


def plain(value: Any) -> Any:
    """A value as a user would type it: 2 for ``np.float64(2.0)``."""
    value = value.item() if isinstance(value, numbers.Number) and hasattr(value, "item") else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """The first few values, for a message."""
    items = list(values)
    shown = ", ".join(repr(plain(value)) for value in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 row", "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the known names nearest to a misspelt one."""
    names = {str(option).lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=3, cutoff=0.62)
    if nearest:
        return f"Did you mean {' or '.join(repr(names[match]) for match in nearest)}?"
    return f"The choices are {listing(names.values(), 12)}."


def stored_without(what: str) -> InputError:
    """The error for a member that results stored by an earlier release cannot give."""
    return InputError(
        f"These results were stored by a version of mrlate that did not compute {what}. "
        "Fit the model again."
    )


def require_choice(argument: str, value: Any, choices: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument}={value!r} is not one of {listing(choices, 12)}.")
    return value


def require_count(argument: str, value: Any, minimum: int = 1, most: int | None = None) -> int:
    """Return ``value`` if it is a whole number from ``minimum`` up to any limit."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{argument} must be a whole number, {minimum} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{argument} may be at most {most:,}. Ask for fewer.")
    return int(value)


def require_number(argument: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` if it is a number from ``low`` to ``high``."""
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{argument} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def require_flag(argument: str, value: Any) -> bool:
    """Return ``value`` if it is true or false. The string "False" is neither."""
    is_numpy_flag = isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biuf"
    if not (isinstance(value, bool) or (is_numpy_flag and np.size(value) == 1)):
        raise InputError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)
