"""MR-LATE's data and first stages. Ta indicates the rows known to be treated, and Tb the untreated.

In shapes, here and in all of this package, n is a block's rows and L the number of instruments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers, Mask
from mrlate.data._design import Design
from mrlate.iv._data import IVBlock, IVData
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values

SIDES = ("treated", "untreated")
STATES = (*SIDES, "unknown", "both")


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


@dataclass(frozen=True, eq=False)
class LateBlock(IVBlock):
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
    def indicators(self) -> Floats:
        """Ta and Tb side by side, (n, 2)."""
        return side_by_side(self._indicators, len(self))


class LateData(IVData):
    """A design in blocks, with the number of rows in each of `STATES`.

    Attributes
    ----------
    counts : dict
        Those numbers.
    n_unknown : int
        How many rows have neither Ta nor Tb, or both.
    """

    block_type = LateBlock

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.counts = dict(zip(STATES, self.rows.total(_count_states).tolist(), strict=True))
        self.n_unknown = self.counts["unknown"] + self.counts["both"]


def _count_states(block: LateBlock) -> Integers:
    return np.array([np.count_nonzero(rows) for rows in states(block.ta, block.tb).values()])


class LateFirstStage(FirstStage):
    """The regressions of Ta and of Tb on the instruments, whose fitted values are z̃a and z̃b.

    The diagonal of ``fitted_gram`` is Sa and Sb, which are Σ w z̃j Tj.

    Parameters
    ----------
    controls, modifiers : callable, optional
        Columns to use in the place of the design's own.
    """

    data: LateData

    def __init__(
        self, data: LateData, controls: Values | None = None, modifiers: Values | None = None
    ) -> None:
        names = data.design.treatment.names
        labels = names[0], names[-1]
        super().__init__(data, {"ta": attrgetter("ta"), "tb": attrgetter("tb")}, labels, controls)
        self.modifiers = modifiers or attrgetter("modifiers")
        self.interacted = bool(modifiers or self.design.modifiers)

    @property
    def contrast(self) -> Floats:
        """The instruments' coefficients for Ta − Tb, (L,)."""
        return self.coefficients @ [1, -1]

    def _require_endog_left(self, endog: Mapping[str, Values], labels: Sequence[str]) -> None:
        for side, label in zip(SIDES, labels, strict=True):
            if not self.data.counts[side] + self.data.counts["both"]:
                raise InputError(
                    f"The treatment {label!r} has no variation: no row in use is known to be "
                    f"{side}. MR-LATE needs some of each; check the column's coding."
                )
        super()._require_endog_left(endog, labels)
