"""The first stages: Ta, Tb and the instruments, net of the controls and effects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from operator import attrgetter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers, Mask
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._matrices import dots, side_by_side, times
from mrlate.linear._residualize import Residualizer

SIDES = ("treated", "untreated")
STATES = (*SIDES, "unknown", "both")


def indicators(treatment: Floats) -> tuple[Mask, Mask]:
    """Ta and Tb, from one column or two. A row whose treatment is missing is in neither."""
    first, last = treatment[:, 0], treatment[:, -1]
    return first == 1, last == 1 if treatment.shape[1] == 2 else first == 0


@dataclass(frozen=True, eq=False)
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
    score : array or None
        What a band was cut from.
    """

    y: Floats
    has_y: Mask | None
    ta: Mask
    tb: Mask
    z: Floats
    controls: Floats
    modifiers: Floats
    score: Floats | None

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
    present, complete
        How many rows have an outcome, and whether all do.
    states, unknown
        How many rows are in each of `STATES`, and how many have no mark or both.
    control_names, control_terms : tuple of str
        Of the controls, and of the modifiers that join them.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        present, weight, total, self.states = design.total(_tally)
        if not present:
            raise InputError(f"The outcome {design.outcome.names[0]!r} is missing in every row.")
        self.centre, self.present = float(total / weight), present
        self.complete = present == design.nobs
        self.unknown = int(self.states[2:].sum())
        new = np.array([name not in design.controls.names for name in design.modifiers.names], bool)
        self.control_names = (*design.controls.names, *compress(design.modifiers.names, new))
        self.control_terms = (*design.controls.terms, *compress(design.modifiers.terms, new))
        width = len(self.control_names) + 4 * len(design.modifiers) + len(design.instruments)
        self.rows: Rows[Part] = design.rows(partial(_part, self.centre, self.complete, new), width)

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


def states(design: Design) -> dict[str, Mask]:
    """The rows with only Ta, with only Tb, with neither and with both."""
    a, b = indicators(design.treatment.values)
    return dict(zip(STATES, (a & ~b, b & ~a, ~(a | b), a & b), strict=True))


def known_rows(design: Design) -> Mask:
    """The rows with exactly one mark."""
    return np.not_equal(*indicators(design.treatment.values))


def rows_with_outcome(design: Design) -> Mask:
    """All rows, but for those that were kept without an outcome."""
    return ~np.isnan(design.outcome.values[:, 0])


def _tally(chunk: Design) -> tuple[int, float, float, Integers]:
    """The number, weight and sum of the outcomes that are there; and the rows in each state."""
    y, weights = chunk.outcome.values[:, 0], chunk.weights
    if np.isnan(y.sum()):
        y, weights = y[present := ~np.isnan(y)], None if weights is None else weights[present]
    counts = np.array([*map(np.count_nonzero, states(chunk).values())])
    if weights is None:
        return len(y), len(y), y.sum(), counts
    return len(y), weights.sum(), float(dots(weights, y)), counts


def _part(centre: float, complete: bool, new: Mask, chunk: Design, block: Block) -> Part:
    rows, score = block.rows, chunk.extras.get("score")
    y = chunk.outcome.values[rows, 0] - centre
    ta, tb = indicators(chunk.treatment.values[rows])
    controls, modifiers = chunk.controls.values[rows], chunk.modifiers.values[rows]
    return Part(
        **vars(block),
        y=y if complete else np.nan_to_num(y),
        has_y=None if complete else ~np.isnan(y),
        ta=ta,
        tb=tb,
        z=chunk.instruments.values[rows],
        controls=side_by_side([controls, modifiers[:, new]], len(block)) if new.any() else controls,
        modifiers=modifiers,
        score=None if score is None else score[rows],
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
    residualized : Residualized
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
        self.residualizer = Residualizer(self.rows, self.controls)
        _rank.require_rows(self.design.nobs, self.n_params)
        self._use(attrgetter("z"))
        self._require_marks()
        usable, warnings = _rank.usable_instruments(self.residualized, self.design)
        if not usable.all():
            self._use(partial(_some_instruments, usable))
        self.instruments = tuple(compress(self.design.instruments.names, usable))
        kept = self.residualizer.kept[: len(self.design.controls)]
        self.warnings = (
            _rank.collinearity_warnings("controls", self.design.controls, kept) + warnings
        )
        self.coefficients = np.hstack(
            [self.residualized.ols("ta", "z"), self.residualized.ols("tb", "z")]
        )

    @property
    def n_params(self) -> int:
        """The K of an equation with one regressor."""
        return self.residualizer.rank + self.design.absorbed_parameters + 1

    @cached_property
    def fitted_products(self) -> Floats:
        """The cross-product of z̃a and z̃b. Its diagonal is Sa and Sb, which are Σ w z̃j Tj."""
        return self.coefficients.T @ self.residualized.gram[3:, 3:] @ self.coefficients

    @cached_property
    def span(self) -> tuple[Floats, Floats, Mask]:
        """Each instrument's least and greatest value, and whether it takes no other."""
        return self.sample.span(self.z)

    def net_z(self, block: Part) -> Floats:
        """The instruments, net."""
        return self.residualized.values(block)[:, 3:]

    def fitted(self, block: Part) -> Floats:
        """z̃a and z̃b: what the net instruments explain of Ta and of Tb."""
        return times(self.net_z(block), self.coefficients)

    def _use(self, instruments: Column) -> None:
        # A method here would make a cycle, and keep the rows until the garbage collector ran.
        self.z, self.columns = instruments, partial(_columns, instruments)
        self.residualized = self.residualizer.residualize(self.columns, keep=True)

    def _require_marks(self) -> None:
        names = self.design.treatment.names
        for side, name in enumerate((names[0], names[-1])):
            if not self.residualized.means[side]:
                raise InputError(
                    f"The treatment {name!r} has no variation: no row in use is known to be "
                    f"{SIDES[side]}. MR-LATE needs some of each; check the column's coding."
                )
            if self.residualized.spanned[side]:
                ends = np.array(self.sample.ends(attrgetter("marks")))
                raise _rank.spanned(self.residualizer, ends[:, side], "treatment", name)


def _columns(instruments: Column, block: Part) -> dict[str, Floats]:
    return {"ta": block.ta, "tb": block.tb, "y": block.y, "z": instruments(block)}


def _some_instruments(usable: Mask, block: Part) -> Floats:
    return block.z[:, usable]
