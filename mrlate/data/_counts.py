"""Recognise weights that count identical rows, which the errors take for sampling weights."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate._warnings import InputWarning, WarningText
from mrlate.data._design import Design
from mrlate.data._frame import UNREADABLE, Frame

_COUNT_NAME = re.compile(r"_?(counts?|freq|frequency|freq_weights?|fw|fwt|fweights?)", re.I)
_GLIMPSE = 256  # Rows.
_MOST_CELLS = 50_000  # A longer frame is not searched for a table's pattern.


def about_counts(design: Design, name: str, frame: Frame) -> Iterator[WarningText]:
    """The warning, if the weights are whole numbers with a count's name, or those of a table."""
    weights = design.weights
    if weights is None or (weights[:_GLIMPSE] % 1).any():
        return
    if not (_COUNT_NAME.fullmatch(name) or _is_table(design, name, frame)):
        return
    if weights.max() == 1 or (weights % 1).any():
        return
    yield WarningText(
        "count-weights",
        InputWarning,
        f"The weights {name!r} look like counts of identical rows, but were used as sampling "
        f"weights: the standard errors are those of {design.nobs:,} observations, not of "
        f"{weights.sum():,.0f}. For counts, repeat the rows and give no weights: "
        f"data.iloc[np.repeat(range(len(data)), data[{name!r}].astype(int))]. If they are not "
        "counts, divide them by their mean to end this warning.",
    )


def _is_table(design: Design, name: str, frame: Frame) -> bool:
    """By the model's own columns or, since a table may have more, by those of the frame."""
    if design.nobs > _MOST_CELLS or len(design.outcome) > 1:
        return False
    outcome = design.outcome.values[:, 0]
    parts = design.treatment, design.instruments, design.controls
    ours = [column for part in parts for column in part.values.T]
    if any(map(_varies_freely, [outcome, *ours])):
        return False
    ours += [effect.groups.codes for effect in design.fixed_effects]
    first_rows = list(zip(*(each[:_GLIMPSE].tolist() for each in (outcome, *ours)), strict=True))
    if len(set(first_rows)) == len(first_rows) and _are_cells(outcome, ours):
        return True
    others = []
    try:
        for label in map(str, frame.names):
            if label not in (name, *design.outcome.names):
                others.append(frame.column(label)[design.sample.used].reset_index(drop=True))
                if _varies_freely(others[-1]):
                    return False
        return _are_cells(outcome, others)
    except UNREADABLE:
        return False


def _are_cells(outcome: Floats, others: Iterable[Any]) -> bool:
    """Whether no two rows are alike, though many differ in their outcome alone.

    Where rows are observations, either some are alike, or something else tells them all apart.
    """
    nobs = len(outcome)
    cells = np.zeros(nobs, dtype=np.int64)
    for column in others:
        codes, labels = pd.factorize(column)
        cells, distinct = pd.factorize(cells * (len(labels) + 1) + codes)
        if len(distinct) > 0.75 * nobs:
            return False
    codes, labels = pd.factorize(outcome, use_na_sentinel=False)
    if not pd.Index(cells * len(labels) + codes).is_unique:
        return False
    sizes, shares = np.bincount(cells), np.bincount(codes) / nobs
    alike_by_chance = sizes @ (sizes - 1) / 2 * (shares @ shares)
    is_full = nobs >= 0.7 * len(sizes) * len(labels)
    return bool(is_full or alike_by_chance > 5)


def _varies_freely(values: Any) -> bool:
    head = values[:_GLIMPSE]
    return 2 * len(pd.unique(head)) > len(head)
