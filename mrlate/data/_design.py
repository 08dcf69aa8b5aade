"""A design: everything that an estimator needs, as arrays on one set of rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Mask
from mrlate._warnings import WarningText
from mrlate.data._coding import Coding, Columns, Recipe
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._fixed_effects import FixedEffect, absorbed_parameters, singletons
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import take_rows

T = TypeVar("T")
Fill = Callable[["Design", Block], Any]  # Adds the columns that an estimator needs to a block.


def unfilled(design: "Design", block: Block) -> Block:
    """The `Fill` that adds nothing."""
    return block


@dataclass(frozen=True)
class Sample:
    """Which of the caller's rows are in use, and why the others are not.

    Attributes
    ----------
    index, used
        The label of each of the caller's rows, and a mask of those in use.
    dropped : dict
        How many rows each reason cost.
    """

    index: pd.Index
    used: Mask
    dropped: dict[str, int] = field(default_factory=dict)

    def without(self, rows: Mask, reason: str) -> "Sample":
        """Drop more of the caller's rows. A row counts under the first reason that applies."""
        count = int(np.count_nonzero(self.used & rows)) if rows.any() else 0
        if not count:
            return self
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + count}
        return Sample(self.index, self.used & ~rows, dropped)

    def spread(self, values: Floats) -> Floats:
        """Values (nobs, ...) for the rows in use, on all of the caller's rows: NaN for others."""
        spread = np.full((len(self.used), *values.shape[1:]), np.nan)
        spread[self.used] = values
        return spread


@dataclass(frozen=True)
class Design(Migrated):
    """A model's data, as arrays on the nobs rows in use. It is all that an estimator sees.

    Attributes
    ----------
    outcome : Columns
        NaN only where a missing outcome was kept.
    controls : Columns
        Without the intercept.
    treatment : Columns
        1, 0 or NaN for unknown, unless the model reads it as a score.
    modifiers : Columns
        The terms that the treatment effect may vary with.
    weights : (nobs,) array or None
        As the caller gave them.
    extras : dict of (nobs,) arrays
        Numeric columns that the model takes as arguments, outside its formula.
    coding : Coding or None
        How the controls were coded, for models that predict on new data.
    warnings : tuple of str
        What the user must be warned of.
    recipe : Recipe or None
        How the right-hand side was read, for models whose treatment may be unknown.
    judges : tuple of Groups
        The categories in ``leave_out()``. Their instruments are added when a fit begins.
    lent : Columns or None
        For each of those instruments, what a row and its cluster lend to it in other rows.
    intercept : bool
        False only for a `LinearIV` through the origin.
    disputed : (nobs,) array of bool or None
        Where the treatment is unknown because the reports in its ``agreement()`` disagree.
    """

    in_memory: ClassVar[bool] = True

    formula: str
    sample: Sample
    outcome: Columns
    controls: Columns
    treatment: Columns
    instruments: Columns
    modifiers: Columns
    fixed_effects: tuple[FixedEffect, ...] = ()
    clusters: tuple[Groups, ...] = ()
    weights: Floats | None = None
    extras: dict[str, Floats] = field(default_factory=dict)
    coding: Coding | None = None
    drop_singletons: bool = True
    warnings: tuple[WarningText, ...] = ()
    recipe: Recipe | None = None
    judges: tuple[Groups, ...] = ()
    lent: Columns | None = None
    intercept: bool = True
    disputed: Mask | None = None

    @property
    def nobs(self) -> int:
        return len(self.outcome.values)

    @property
    def n_files(self) -> int:
        """How many files were read, if it is the design of a scan."""
        return 0

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def normalised_weights(self) -> Floats:
        """The weights (nobs,), or equal ones if there are none, summing to one."""
        weights = np.ones(self.nobs) if self.weights is None else self.weights
        return weights / weights.sum()

    @cached_property
    def absorbed_parameters(self) -> int:
        """What the intercept and the fixed effects add to K in a small-sample correction."""

        def total(sums: Callable[[Any], Any]) -> Any:
            return self.total(lambda chunk: sums(chunk.fixed_effects))

        return (
            absorbed_parameters(self.fixed_effects, self.clusters, total) if self.intercept else 0
        )

    def total(self, sums: Callable[["Design"], T]) -> T:
        """Add up a function of each chunk of the rows. In memory there is one."""
        return sums(self)

    def ends(self, values: Callable[["Design"], Floats]) -> Floats:
        """The least and the greatest value (2, m) of some columns (n, m), apart from NaN."""

        def chunk_ends(chunk: Design) -> list[Floats]:
            columns = values(chunk)
            return [np.fmin.reduce(columns), np.fmax.reduce(columns)]

        ends = self.total(chunk_ends)  # Lists add by joining.
        return np.array([np.fmin.reduce(ends), np.fmax.reduce(ends)])

    def rows(self, fill: Fill = unfilled, width: int = 1, fixed_effects: bool = True) -> Rows[Any]:
        """The blocks on which passes run, with the fixed effects or without. See `Rows`."""
        return Rows(
            self.nobs,
            self.weights,
            self.fixed_effects if fixed_effects else (),
            clusters=self.clusters,
            width=width,
            groups=max((groups.count for groups in self.clusters), default=0),
            fill=partial(fill, self),
            intercept=self.intercept,
        )

    def with_columns(self, part: str, keep: Mask) -> "Design":
        """The design with only some columns of one part, such as its ``"controls"``."""
        return replace(self, **{part: getattr(self, part).select(keep)})

    def where(self, chosen: Callable[["Design"], Mask]) -> "Design":
        """The design on the rows that a function chooses, less any new singletons."""
        rows = chosen(self)
        return self if rows.all() else self.resampled(rows)

    def resampled(self, frequency_weights: np.ndarray) -> "Design":
        """The design in which each row counts as often as its frequency weight (nobs,) says."""
        rows = frequency_weights > 0
        if self.drop_singletons and self.fixed_effects:
            codes = [effect.groups.codes for effect in self.fixed_effects]
            rows &= ~singletons(codes, frequency_weights)
        if not rows.any():
            raise InputError("No rows are left.")
        weights = self.weights
        if frequency_weights.max() > 1:
            if weights is None:
                weights = frequency_weights.astype(float)
            else:
                weights = weights * frequency_weights
        return replace(self, weights=weights).without(~rows, "left out")

    def without(self, rows: Mask, reason: str) -> "Design":
        """The design less some of its rows (nobs,), which count as dropped for a reason."""
        dropped = self.sample.used.copy()
        dropped[self.sample.used] = rows
        return replace(self, sample=self.sample.without(dropped, reason)).take(~rows, Groups.take)

    def take(self, rows: Mask, regroup: Callable[[Groups, Mask], Groups]) -> "Design":
        """The arrays on fewer rows, with each partition numbered as ``regroup`` has it."""
        fixed_effects = (
            FixedEffect(regroup(effect.groups, rows), take_rows(effect.slopes, rows))
            for effect in self.fixed_effects
        )
        return replace(
            self,
            outcome=self.outcome.take(rows),
            controls=self.controls.take(rows),
            treatment=self.treatment.take(rows),
            instruments=self.instruments.take(rows),
            modifiers=self.modifiers.take(rows),
            fixed_effects=tuple(fixed_effects),
            clusters=tuple(regroup(groups, rows) for groups in self.clusters),
            judges=tuple(regroup(groups, rows) for groups in self.judges),
            lent=self.lent and self.lent.take(rows),
            weights=None if self.weights is None else self.weights[rows],
            disputed=None if self.disputed is None else self.disputed[rows],
            extras={name: values[rows] for name, values in self.extras.items()},
        )
