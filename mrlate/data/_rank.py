"""Refuse columns from which no effect can be learned, naming the culprit."""

from collections.abc import Collection
from itertools import compress
from typing import Any

import numpy as np

from mrlate._errors import EstimationError, FormulaError, InputError, counted, listing
from mrlate._typing import Floats, Mask
from mrlate.data._columns import Columns
from mrlate.linear._matrices import cross_product, lengths
from mrlate.linear._net import Net, Netting
from mrlate.linear._projection import Projection
from mrlate.linear._rank import SPANNED


def without_constant(controls: Columns, optional: bool) -> tuple[Columns, dict[str, float]]:
    """Drop the one column that the intercept replaces, from controls that span a constant.

    Also give the multiples of the columns, if there are any, whose sum is one.
    """
    values, multiples = controls.values, np.zeros(len(controls))
    constant = [column[0] != 0 and (column == column[0]).all() for column in values.T]
    if any(constant):
        multiples[constant.index(True)] = 1 / values[0, constant.index(True)]
    elif len(controls):
        scale = lengths(values, None)
        scale[scale == 0] = 1
        gram = cross_product(values, None) / np.outer(scale, scale)
        share = np.linalg.lstsq(gram, values.sum(axis=0) / scale, rcond=1e-13)[0]
        if np.abs(values @ (share / scale) - 1).max() < 1e-6:
            multiples = np.where(np.abs(share) > 1e-6 * np.abs(share).max(), share / scale, 0)
    if multiples.any():
        keep = np.arange(len(controls)) != multiples.nonzero()[0][0]
        return controls.select(keep), dict(zip(controls.names, multiples.tolist(), strict=True))
    if not optional:
        raise FormulaError(
            "The formula removes the intercept, and the other terms do not span a constant. "
            "The estimator is wrong without one: leave out '0 +' or '- 1'."
        )
    return controls, {}


def require_rows(nobs: int, n_params: int) -> None:
    """Require more rows than parameters."""
    if nobs <= n_params:
        raise InputError(
            f"The model has {counted(n_params, 'parameter')} and only {counted(nobs, 'row')} "
            "to fit them on. Use fewer terms or more data."
        )


def require_variation(values: Floats, role: str, name: str) -> None:
    """Refuse a column that is the same in every row."""
    if values.min() == values.max():
        raise InputError(
            f"The {role} {name!r} has no variation: it is {values[0]:g} in all "
            f"{len(values):,} rows in use. Check its coding, and the rows that were dropped."
        )


def refuse_spanned(
    projection: Projection, before: Floats, after: Floats, role: str, name: str
) -> None:
    """Refuse a vector of which the controls and effects leave nothing."""
    if projection.spans(before[:, None], after[:, None])[0]:
        raise spanned(projection, before, role, name)


def require_first_stage(
    estimates: Floats, instruments: Collection[str], treatment: str, where: str = ""
) -> None:
    """Refuse a first stage that is exactly zero, which leaves NaN among the estimates."""
    if np.isnan(estimates).any():
        raise EstimationError(
            f"The instruments ({', '.join(instruments)}) do not move the treatment {treatment!r} "
            f"at all{where}: a first stage is exactly zero, so the effect is not identified."
        )


def usable_instruments(net: Net, instruments: Columns) -> tuple[Mask, list[str]]:
    """Which of the net columns ``z`` add something, and a note on the rest.

    A useless term is refused.
    """
    usable = ~net.spanned[net.at["z"]]
    for term in dict.fromkeys(instruments.terms):
        own = np.array([owner == term for owner in instruments.terms])
        if not usable[own].any():
            raise spanned(net.netting, instruments.values[:, own.argmax()], "instrument", term)
    if len(instruments) > 1:
        usable = net.independent("z", 100 * SPANNED)
    return usable, collinearity_notes("instruments", instruments, usable)


def collinearity_notes(what: str, columns: Columns, kept: Mask) -> list[str]:
    """Name the columns that were dropped as collinear."""
    dropped = list(compress(columns.names, ~kept))
    if not dropped:
        return []
    return [f"Dropped from the {what}, as collinear with other terms: {listing(dropped, 20)}."]


def spanned(netting: Netting[Any], values: Floats, role: str, name: str) -> InputError:
    """The error for a column of which nothing is left. One that never varied is refused here."""
    require_variation(values, role, name)
    others = "controls and fixed effects" if netting.rows.whole.effects else "controls"
    return InputError(
        f"The {role} {name!r} is spanned by the {others}: none of its variation is left once "
        "they are removed. Leave out the term that determines it."
    )
