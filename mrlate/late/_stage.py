"""The first stages: Ta, Tb and the instruments, net of the controls and effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from operator import attrgetter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._matrices import mean, side_by_side, times
from mrlate.linear._net import Netting

SIDES = ("treated", "untreated")


def indicators(treatment: Floats) -> tuple[Mask, Mask]:
    """Ta and Tb, from one column or two. A row whose treatment is missing is in neither."""
    first, last = treatment[:, 0], treatment[:, -1]
    return first == 1, last == 1 if treatment.shape[1] == 2 else first == 0


@dataclass(frozen=True)
class Part(Block):
    """A block of the sample.

    Attributes
    ----------
    y : array
        The outcome less its mean, which moves λa and λb alike and saves digits.
    has_y : array of bool or None
        False where a row was kept without an outcome; its ``y`` is 0. None if there is no such row.
    controls : array
        With the modifiers, which join them.
    """

    y: Floats
    has_y: Mask | None
    ta: Mask
    tb: Mask
    z: Floats
    controls: Floats
    modifiers: Floats

    @property
    def known(self) -> Mask:
        """The rows with exactly one mark."""
        return self.ta != self.tb

    @property
    def marks(self) -> Floats:
        """Ta and Tb side by side."""
        return side_by_side([self.ta, self.tb], len(self))


Column = Callable[[Part], Floats]


class Sample:
    """A design, cut into blocks.

    Attributes
    ----------
    centre : float
        The outcome's mean.
    complete : bool
        Whether every row has an outcome.
    """

    def __init__(self, design: Design) -> None:
        self.design, outcome, weights = design, design.outcome.values[:, 0], design.weights
        self.centre = float(mean(outcome, weights))
        self.complete = not np.isnan(self.centre)
        if not self.complete:
            present = ~np.isnan(outcome)
            if not present.any():
                raise InputError(
                    f"The outcome {design.outcome.names[0]!r} is missing in every row."
                )
            self.centre = float(
                mean(outcome[present], None if weights is None else weights[present])
            )
        new = np.array([name not in design.controls.names for name in design.modifiers.names], bool)
        self.controls = design.controls
        if new.any():
            self.controls = design.controls.joined(design.modifiers.select(new))
        self.rows: Rows[Part] = Rows(
            design.nobs,
            weights,
            design.effects,
            width=len(self.controls) + 4 * len(design.modifiers) + len(design.instruments),
            groups=max((groups.count for groups in design.clusters), default=0),
            fill=self._part,
        )

    @cached_property
    def unknown(self) -> int:
        """The number of rows with no mark, or with both."""
        return self.design.nobs - int(self.rows.total(lambda b: np.count_nonzero(b.known)))

    def ends(self, values: Column) -> tuple[Floats, Floats]:
        """Some columns' least and greatest values."""
        ends = np.array(
            self.rows.total(lambda b: [(own := values(b)).min(axis=0), own.max(axis=0)])
        )
        return ends.min(axis=0), ends.max(axis=0)

    def few_values(self, values: Column, most: int) -> Floats | None:
        """A column's distinct values, or None if there are more than ``most``."""

        def some(block: Part) -> list[float]:
            column = values(block)
            found = np.unique(column[: 8 * most])
            return (found if len(found) > most else np.unique(column))[: most + 1].tolist()

        distinct = np.unique(self.rows.total(some))
        return distinct if len(distinct) <= most else None

    def span(self, values: Column) -> tuple[Floats, Floats, Mask]:
        """Some columns' least and greatest values, and whether they take no others."""
        low, high = self.ends(values)
        others = self.rows.total(lambda b: ((values(b) > low) & (values(b) < high)).any(axis=0))
        return low, high, ~np.asarray(others)

    def _part(self, block: Block) -> Part:
        design, rows = self.design, block.rows
        y = design.outcome.values[rows, 0] - self.centre
        has_y = None if self.complete else ~np.isnan(y)
        ta, tb = indicators(design.treatment.values[rows])
        return Part(
            **vars(block),
            y=y if self.complete else np.nan_to_num(y),
            has_y=has_y,
            ta=ta,
            tb=tb,
            z=design.instruments.values[rows],
            controls=self.controls.values[rows],
            modifiers=design.modifiers.values[rows],
        )


class Stage:
    """The regressions of Ta and Tb on the instruments, with each of those checked.

    Parameters
    ----------
    controls, modifiers : callable, optional
        Columns to use in place of the design's own.

    Attributes
    ----------
    columns : callable
        Gives Ta, Tb, the outcome and the usable instruments, in that order.
    net : Net
        Of those.
    coefficients : array
        The instruments' coefficients, in one column for Ta and one for Tb.
    """

    def __init__(
        self, sample: Sample, controls: Column | None = None, modifiers: Column | None = None
    ) -> None:
        self.sample, self.design, self.rows = sample, sample.design, sample.rows
        self.controls = controls or attrgetter("controls")
        self.modifiers = modifiers or attrgetter("modifiers")
        self.interacted = bool(modifiers or self.design.modifiers)
        self.netting = Netting(self.rows, self.controls)
        _rank.require_rows(self.design.nobs, self.n_params)
        self._use(attrgetter("z"))
        self._require_marks()
        usable, notes = _rank.usable_instruments(self.net, self.design.instruments)
        if not usable.all():
            self._use(partial(_some_instruments, usable))
        self.instruments = tuple(compress(self.design.instruments.names, usable))
        kept = self.netting.kept[: len(self.design.controls)]
        self.notes = _rank.collinearity_notes("controls", self.design.controls, kept) + notes
        self.coefficients = np.hstack([self.net.ols("ta", "z"), self.net.ols("tb", "z")])

    @property
    def n_params(self) -> int:
        """The K of an equation with one regressor."""
        return self.netting.rank + self.design.absorbed_parameters + 1

    @cached_property
    def fitted_products(self) -> Floats:
        """The cross-product of z̃a and z̃b. Its diagonal is Sa and Sb, which are Σ w z̃j Tj."""
        return self.coefficients.T @ self.net.gram[3:, 3:] @ self.coefficients

    @cached_property
    def span(self) -> tuple[Floats, Floats, Mask]:
        """Each instrument's least and greatest value, and whether it takes no other."""
        return self.sample.span(self.z)

    def net_z(self, block: Part) -> Floats:
        """The instruments, net."""
        return self.net.values(block)[:, 3:]

    def fitted(self, block: Part) -> Floats:
        """z̃a and z̃b: what the net instruments explain of Ta and of Tb."""
        return times(self.net_z(block), self.coefficients)

    def _use(self, instruments: Column) -> None:
        # A method here would make a cycle, and keep the rows until the garbage collector ran.
        self.z, self.columns = instruments, partial(_columns, instruments)
        self.net = self.netting.net(self.columns, keep=True)

    def _require_marks(self) -> None:
        names = self.design.treatment.names
        for side, name in enumerate((names[0], names[-1])):
            if not self.net.means[side]:
                raise InputError(
                    f"The treatment {name!r} has no variation: no row in use is known to be "
                    f"{SIDES[side]}. MR-LATE needs some of each; check the column's coding."
                )
            if self.net.spanned[side]:
                marks = indicators(self.design.treatment.values)[side]
                raise _rank.spanned(self.netting, marks.astype(float), "treatment", name)


def _columns(instruments: Column, block: Part) -> dict[str, Floats]:
    return {"ta": block.ta, "tb": block.tb, "y": block.y, "z": instruments(block)}


def _some_instruments(usable: Mask, block: Part) -> Floats:
    return block.z[:, usable]
