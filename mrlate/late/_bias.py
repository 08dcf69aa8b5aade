"""How misclassification scales MR-LATE and plain IV (the paper's equations 12 to 16)."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError


def asymptotic_bias(
    *, p1a: Any, p0a: Any = 0.0, p1b: Any = 0.0, p0b: Any, r: Any = 0.5, late: float = 1.0
) -> pd.DataFrame:
    """The large-sample bias of MR-LATE and of plain IV, at given rates of misclassification.

    The rates are among compliers. Each may be a number or a list; every combination gets a row.

    Parameters
    ----------
    p1a : float or list of float
        The share of the truly treated who are marked as surely treated.
    p0a : float or list of float, default 0
        The share of the truly untreated who are wrongly marked as surely treated.
    p1b : float or list of float, default 0
        The share of the truly treated who are wrongly marked as surely untreated.
    p0b : float or list of float
        The share of the truly untreated who are marked as surely untreated.
    r : float or list of float, default 0.5
        Plain IV's treatment is Ta with this probability, and 1 − Tb otherwise.
    late : float, default 1
        The true effect. With 1, the biases are relative.

    Returns
    -------
    DataFrame
        Indexed by the rates, with ``iv`` (equation 14), ``mrlate`` (equation 15), ``gain``
        (the absolute bias of IV less that of MR-LATE), and ``guaranteed``: whether equation 16
        holds, under which MR-LATE has the smaller bias for every ``r``.

    Examples
    --------
    >>> bias = asymptotic_bias(p1a=0.8, p0a=0.05, p1b=0.05, p0b=0.8)
    >>> bias[["iv", "mrlate"]].round(3).to_numpy().tolist()
    [[0.333, 0.133]]
    """
    rates = rate_grid(p1a=p1a, p0a=p0a, p1b=p1b, p0b=p0b, r=r)
    signal_a, signal_b = rates.p1a - rates.p0a, rates.p0b - rates.p1b
    iv = (1 / (signal_a * rates.r + signal_b * (1 - rates.r)) - 1) * late
    mrlate = (inflation(rates) - 1) * late
    limit = (1 / np.maximum(signal_a, signal_b) - 1) * np.minimum(signal_a, signal_b)
    return pd.DataFrame(
        {
            "iv": iv,
            "mrlate": mrlate,
            "gain": iv.abs() - mrlate.abs(),
            "guaranteed": rates.p0a + rates.p1b < limit - 1e-12,
        }
    )


def inflation(rates: pd.DataFrame) -> pd.Series:
    """The factor qa − qb by which MR-LATE exceeds the LATE."""
    return rates.p1a / (rates.p1a - rates.p0a) - rates.p1b / (rates.p1b - rates.p0b)


def rate_grid(**given: Any) -> pd.DataFrame:
    """Every combination of the given rates, as both index and columns."""
    axes = []
    for name, value in given.items():
        try:
            axis = np.asarray(value, dtype=float).ravel()
        except (TypeError, ValueError):
            axis = np.empty(0)
        if not len(axis) or not ((axis >= 0) & (axis <= 1)).all():
            raise InputError(f"{name} must be a probability, or a list of them, not {value!r}.")
        axes.append(axis)
    rates = pd.MultiIndex.from_product(axes, names=list(given)).to_frame()
    if ((rates.p1a <= rates.p0a) | (rates.p0b <= rates.p1b)).any():
        raise InputError(
            "Each report must be more likely when it is true: p1a must exceed p0a, and p0b must "
            "exceed p1b, in every combination."
        )
    return rates
