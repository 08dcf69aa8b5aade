"""MR-LATE's first stages. Ta indicates the rows known to be treated, and Tb the untreated.

In shapes, here and in all of this package, n is a block's rows and L the number of instruments.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from operator import attrgetter

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.iv._data import IVBlock, IVData
from mrlate.iv._filled import FilledIn
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._subsample import about_a_blank_arm
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values


class LateFirstStage(FirstStage):
    """The regressions of Ta and of Tb on the instruments, whose fitted values are z̃a and z̃b.

    The diagonal of ``fitted_gram`` is Sa and Sb, which are Σ w z̃j Tj.

    Parameters
    ----------
    controls, modifiers : callable, optional
        Columns to use in the place of the design's own.
    """

    def __init__(
        self, data: IVData, controls: Values | None = None, modifiers: Values | None = None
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

    @property
    def has_controls(self) -> bool:
        """Whether there are controls or fixed effects to adjust for."""
        return bool(self.residualizer.rank or self.design.fixed_effects)

    @property
    def indicator_means(self) -> Floats:
        """The means of Ta and Tb, (2,)."""
        return self.residualized.means[self.residualized.positions(self.endog)]

    @cached_property
    def filled_in(self) -> FilledIn:
        """The ways to fill in the treatment, with z̃ from the instruments' fit to Ta − Tb."""
        return FilledIn(self, self.contrast)

    @cached_property
    def counts_by_arm(self) -> Floats:
        """The treated, the untreated and the unknown, (1 + arms, 3). The first row is everyone.

        The arms are where every instrument is lowest, and where each is highest. A leave-out
        instrument's ends pick rows by their own treatment, so its arms are the judges.
        """

        def states(block: IVBlock) -> tuple[Mask, ...]:
            unknown = ~block.known if block.has_y is None else ~block.known & block.has_y
            return block.ta, block.tb, unknown

        if self.design.judges:
            by_row = self.rows.stacked(lambda block: side_by_side(states(block), len(block)))
            by_judge = (judges.sums(by_row) for judges in self.design.judges)
            return np.vstack([by_row.sum(axis=0), *by_judge]).astype(int)
        low, high, _ = self.z_range

        def counts(block: IVBlock) -> Floats:
            z, found = self.z(block), states(block)
            arms = [np.ones(len(block), dtype=bool), (z == low).all(axis=1), *(z == high).T]
            return np.array([[np.count_nonzero(arm & state) for state in found] for arm in arms])

        return self.rows.total(counts)

    @property
    def blank_arm(self) -> str:
        """What to say if both first stages have one sign because an arm has no known row."""
        if self.fitted_gram[0, 1] <= 0:
            return ""
        treated, untreated, unknown = self.counts_by_arm[1:].T
        if not ((treated + untreated == 0) & (unknown >= 10)).any():
            return ""
        return about_a_blank_arm(self.design)

    def _require_endog_left(self, endog: Mapping[str, Values], labels: Sequence[str]) -> None:
        self.data.require_both_sides()
        super()._require_endog_left(endog, labels)
