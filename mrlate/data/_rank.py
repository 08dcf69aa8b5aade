"""Refuse columns from which no effect can be learned, and drop those that are collinear."""

from collections import Counter
from collections.abc import Collection
from itertools import compress
from operator import attrgetter
from typing import Any, cast

import numpy as np

from mrlate._errors import EstimationError, InputError, counted, listing
from mrlate._limits import MOST_COLUMNS
from mrlate._typing import Floats, Mask
from mrlate._warnings import OmissionWarning, WarningText
from mrlate.data._coding import Columns
from mrlate.data._design import Design
from mrlate.linear._fixed_effects import is_nearly_spanned
from mrlate.linear._matrices import cross_product, lengths, mean
from mrlate.linear._rank import SPANNED, independent
from mrlate.linear._residualize import Residualizer

# Rank and variation.


def constant_in(design: Design) -> dict[str, float]:
    """The multiples of the controls whose sum is one, if there are any."""
    multiples: Floats = np.zeros(len(design.controls))
    low, high = design.ends(lambda chunk: chunk.controls.values)
    constant = np.flatnonzero((low == high) & (low != 0))
    if constant.size:
        multiples[constant[0]] = 1 / low[constant[0]]
    elif len(multiples):
        multiples = _regress_one_on_controls(design)
    if multiples.any():
        return dict(zip(design.controls.names, multiples.tolist(), strict=True))
    return {}


def _regress_one_on_controls(design: Design) -> Floats:
    """The controls' coefficients (p,) if they fit a column of ones exactly, and otherwise zeros."""

    def sums(chunk: Design) -> tuple[Floats, Floats]:
        controls = chunk.controls.values
        return cross_product(controls, None), controls.sum(axis=0)

    gram, totals = design.total(sums)
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram, totals = gram / np.outer(scale, scale), totals / scale
    scaled, _, rank, _ = np.linalg.lstsq(gram, totals, rcond=1e-13)
    if rank < len(gram):  # The collinear columns will be dropped, so none may be part of the sum.
        chunks, values = cast(Any, design), attrgetter("controls.values")
        kept = independent(chunks, values, lambda chunk: None, SPANNED * scale)[0]
        scaled = np.zeros(len(gram))
        scaled[kept] = np.linalg.lstsq(gram[np.ix_(kept, kept)], totals[kept], rcond=1e-13)[0]
    coefficients = scaled / scale

    def residuals(chunk: Design) -> Floats:
        return chunk.controls.values @ coefficients - 1

    if np.abs(design.ends(residuals)).max() < 1e-6:
        return np.where(np.abs(scaled) > 1e-6 * np.abs(scaled).max(), coefficients, 0)
    return np.zeros(len(coefficients))


def require_rows(nobs: int, n_params: int) -> None:
    """Require more rows than parameters."""
    if nobs <= n_params:
        raise InputError(
            f"The model has {counted(n_params, 'parameter')} and only {counted(nobs, 'row')} "
            "to fit them on. Use fewer terms or more data."
        )


def require_room(n_rows: int, n_columns: int) -> None:
    """The same before any work is done, where it would take long to find the collinear columns."""
    if n_columns > MOST_COLUMNS:
        require_rows(n_rows, n_columns)


def require_variation(values: Floats, role: str, name: str, nobs: int = 0) -> None:
    """Refuse a column that is the same in every row. Given ``nobs``, its ends are enough."""
    if values.min() == values.max():
        raise InputError(
            f"The {role} {name!r} has no variation: it is {values[0]:g} in all "
            f"{nobs or len(values):,} rows in use. Check its coding, and which rows were dropped."
        )


def refuse_spanned(
    residualizer: Residualizer, values: Floats, residuals: Floats, role: str, name: str
) -> None:
    """Refuse a vector (nobs,) of which the controls and fixed effects leave nothing."""
    if residualizer.spans(values[:, None], residuals[:, None])[0]:
        raise spanned(residualizer, values, role, name)


def require_first_stage(
    estimates: Floats, instruments: Collection[str], treatment: str, where: str = ""
) -> None:
    """Refuse a first stage that is exactly zero, which leaves NaN among the estimates."""
    if np.isnan(estimates).any():
        raise EstimationError(
            f"The instruments ({', '.join(instruments)}) do not move the treatment {treatment!r} "
            f"at all{where}: a first stage is exactly zero, so the effect is not identified."
        )


def collinearity_warnings(what: str, columns: Columns, kept: Mask) -> list[WarningText]:
    dropped = list(compress(columns.names, ~kept))
    if not dropped:
        return []
    # The labels of a category with many levels may be ids.
    sizes = Counter(columns.terms)
    terms = compress(columns.terms, ~kept)
    quotes = [repr(name) for name, term in zip(dropped, terms, strict=True) if sizes[term] > 10]
    text = f"Dropped from the {what}, as collinear with other terms: {listing(dropped, 20)}."
    return [WarningText("collinear", OmissionWarning, text, quotes=tuple(quotes[:20]))]


def require_solvable_slopes(design: Design) -> None:
    """Refuse the fixed effects of whose slopes a part would be lost."""
    sloped = [effect for effect in design.fixed_effects if effect.size > 1]
    names = [effect.groups.name for effect in sloped if is_nearly_spanned(effect, sloped)]
    if names:
        raise InputError(
            f"The slopes in {listing(names)} are nearly collinear with those of other effects, as "
            "powers of a calendar year or a rounded copy are, so they cannot all be absorbed. Use "
            "one copy, and give each effect the lower powers too: a[t] + b[t, t2] + c[t, t2, t3]."
        )


def spanned(residualizer: Residualizer[Any], values: Floats, role: str, name: str) -> InputError:
    """The error for a column of which nothing is left. One that never varied is refused here."""
    require_variation(values, role, name, residualizer.rows.nobs)
    others = "controls and fixed effects" if residualizer.rows.fixed_effects else "controls"
    return InputError(
        f"The {role} {name!r} is spanned by the {others}: none of its variation is left once "
        "they are removed. Leave out the term that determines it."
    )


# Orthonormal columns, on which nonlinear fits are well conditioned.


class Basis:
    """The intercept and the columns that are not collinear, with unit variance and no correlation.

    Attributes
    ----------
    names : tuple of str
        The intercept and the columns that were kept, k in all.
    values : (nobs, k) array
        Row-major, with the constant first.
    to_columns : (k, k) array
        Turns coefficients on ``values`` into coefficients on the columns in ``names``.
    spreads : (k,) array
        Each of those columns' standard deviation.
    """

    def __init__(self, columns: Columns, weights: Floats | None) -> None:
        residualizer = Residualizer.of_arrays(columns.values, weights)
        self.residualizer = residualizer
        self.warnings = collinearity_warnings("controls", columns, residualizer.kept)
        kept = columns.select(residualizer.kept)
        self.names = ("Intercept", *kept.names)
        root = np.sqrt(residualizer.rows.nobs if weights is None else weights.sum())
        self.values = np.ones((residualizer.rows.nobs, len(self.names)))
        self.values[:, 1:] = residualizer.basis() * root
        centre = mean(kept.values, weights)
        slopes = residualizer.from_basis() * root
        self.to_columns = np.eye(len(self.names))
        self.to_columns[0, 1:] = -centre @ slopes
        self.to_columns[1:, 1:] = slopes
        self.spreads = np.append(0, lengths(kept.values - centre, weights) / root)
