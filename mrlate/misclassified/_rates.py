"""What is known about the two rates: the argument ``rates=``."""

from typing import Any

import numpy as np

from mrlate._errors import InputError, require_choice, require_number
from mrlate._typing import Floats

Known = tuple[float | None, float | None]
Rates = str | Known

NAMES = ("alpha0", "alpha1")
_CHOICES: dict[str, tuple[Known, str]] = {
    "free": ((None, None), "unrestricted"),
    "no_false_positives": ((0.0, None), "no false positives (alpha0 = 0)"),
    "no_false_negatives": ((None, 0.0), "no false negatives (alpha1 = 0)"),
    "equal": ((None, None), "equal (alpha0 = alpha1)"),
}


def read_rates(rates: Any) -> Rates:
    """A named choice, or a pair that has no name."""
    if isinstance(rates, str):
        return require_choice("rates", rates, _CHOICES)
    if not isinstance(rates, tuple | list | np.ndarray) or np.shape(rates) != (2,):
        raise InputError(
            "rates= takes a name, or alpha0 and alpha1 with None for one that is unknown, as in "
            f"(0.05, None); not {rates!r}."
        )
    alpha0, alpha1 = (
        None if rate is None else require_number(f"A known {name} (None if unknown)", rate, 0, 1)
        for name, rate in zip(NAMES, rates, strict=True)
    )
    if least((alpha0, alpha1)).sum() >= 1:
        raise InputError("The rates must sum to less than 1.")
    names = (name for name, (pair, _) in _CHOICES.items() if pair == (alpha0, alpha1))
    return next(names, (alpha0, alpha1))


def known(rates: Rates) -> Known:
    """Each rate, or None where it is not known."""
    return _CHOICES[rates][0] if isinstance(rates, str) else rates


def unknown(rates: Rates) -> Floats:
    """1 for each rate that is not known, and 0 for one that is, (2,)."""
    return np.array([rate is None for rate in known(rates)], dtype=float)


def least(rates: Rates) -> Floats:
    """The known rates (2,), with 0 for the others."""
    return np.array([rate or 0.0 for rate in known(rates)])


def obeys(rates: Rates, points: Floats) -> np.ndarray:
    """Whether each pair (α₀, α₁) in ``points`` (..., 2) meets the restriction."""
    if rates == "equal":
        gaps = points - points[..., ::-1]
    else:
        gaps = (points - least(rates)) * (1 - unknown(rates))
    return (np.abs(gaps) < 1e-12).all(axis=-1)


def describe(rates: Rates) -> str:
    """The restriction in words."""
    if isinstance(rates, str):
        return _CHOICES[rates][1]
    given = ", ".join(
        f"{name} = {rate:g}" for name, rate in zip(NAMES, rates, strict=True) if rate is not None
    )
    return f"partly known ({given})" if None in rates else f"known ({given})"
