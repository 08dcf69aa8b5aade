"""A binary treatment that is known in only some rows.

Ta indicates the rows that are known to be treated, and Tb those that are known to be untreated.
"""

from dataclasses import replace

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.linear._groups import Groups

SIDES = ("treated", "untreated")
STATES = (*SIDES, "unknown", "both")
_LARGE_GROUP = 30  # Rows on average.


def indicators(treatment: Floats) -> tuple[Mask, Mask]:
    """Ta and Tb, from one column or two. A row whose treatment is missing is in neither."""
    if treatment.shape[1] == 2:
        return treatment[:, 0] == 1, treatment[:, 1] == 1
    return treatment[:, 0] == 1, treatment[:, 0] == 0


def states(ta: Mask, tb: Mask) -> dict[str, Mask]:
    """The rows with only Ta, with only Tb, with neither and with both."""
    return dict(zip(STATES, (ta & ~tb, tb & ~ta, ~(ta | tb), ta & tb), strict=True))


def known_rows(design: Design) -> Mask:
    """The rows with exactly one of Ta and Tb."""
    return np.not_equal(*indicators(design.treatment.values))


def are_small(groups: Groups, design: Design) -> bool:
    """Whether a design's groups have too few rows for each to get its own chance of being known."""
    return design.nobs < _LARGE_GROUP * groups.count


def with_one_treatment(design: Design) -> Design:
    """The design with one treatment column of 1, 0 and NaN, if it was given as Ta and Tb."""
    if len(design.treatment) == 1:
        return design
    ta, tb = indicators(design.treatment.values)
    first = design.treatment.select(np.array([True, False]))
    return replace(design, treatment=replace(first, values=np.where(ta != tb, ta, np.nan)[:, None]))
