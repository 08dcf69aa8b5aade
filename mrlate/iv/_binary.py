"""A binary treatment that is known in only some rows.

Ta indicates the rows that are known to be treated, and Tb those that are known to be untreated.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers, Mask
from mrlate.data._design import Design
from mrlate.iv._data import IVBlock, IVData
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side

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


@dataclass(frozen=True, eq=False)
class BinaryBlock(IVBlock):
    """A block whose treatment is read as Ta and Tb."""

    @cached_property
    def _indicators(self) -> tuple[Mask, Mask]:
        return indicators(self.treatment)

    @property
    def ta(self) -> Mask:
        """The rows that are known to be treated, (n,)."""
        return self._indicators[0]

    @property
    def tb(self) -> Mask:
        """The rows that are known to be untreated, (n,)."""
        return self._indicators[1]

    @property
    def known(self) -> Mask:
        """The rows with exactly one of them, (n,)."""
        return self.ta != self.tb

    @property
    def contrast(self) -> Floats:
        """Ta − Tb, (n,)."""
        return self.ta.astype(float) - self.tb

    @property
    def indicators(self) -> Floats:
        """Ta and Tb side by side, (n, 2)."""
        return side_by_side(self._indicators, len(self))


class BinaryData(IVData):
    """A design in blocks, with the number of rows in each of `STATES`.

    Attributes
    ----------
    counts : dict
        Those numbers.
    n_unknown : int
        How many rows have neither Ta nor Tb, or both.
    """

    block_type = BinaryBlock

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.counts = dict(zip(STATES, self.rows.total(_count_states).tolist(), strict=True))
        self.n_unknown = self.counts["unknown"] + self.counts["both"]

    def require_both_sides(self) -> None:
        """Refuse a sample in which no row is known to be treated, or none to be untreated."""
        names = self.design.treatment.names
        for side, name in zip(SIDES, (names[0], names[-1]), strict=True):
            if not self.counts[side] + self.counts["both"]:
                raise InputError(
                    f"The treatment {name!r} has no variation: no row in use is known to be "
                    f"{side}. The estimate needs some of each; check the column's coding."
                )


def _count_states(block: BinaryBlock) -> Integers:
    return np.array([np.count_nonzero(rows) for rows in states(block.ta, block.tb).values()])
