"""What one chunk contributes to the two readings of a scan: its survey, and then its columns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._typing import Integers, Mask
from mrlate.data import _types
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import Variable, on_rows
from mrlate.data._frame import Frame
from mrlate.data._groups import crossed
from mrlate.data._reading import Codings, CountedWarnings, Reading
from mrlate.data._source import Source
from mrlate.data._treatment import RECODED
from mrlate.formula._formulaic import Factor
from mrlate.linear._groups import Groups
from mrlate.streaming._design import NOT_HELD, outline
from mrlate.streaming._numbering import Numbering, outside, own_labelling, tally_of
from mrlate.streaming._tally import First, Tally

MOST_LABELS = 10**5  # Far more than a category may have.
Key = tuple[str, str]  # A suspect's name and kind.


class Levels(NamedTuple):
    """A factor's labels, its types by their names, and what ``C()`` said of it."""

    tally: Tally
    dtypes: dict[str, First]
    category: First

    def miniature(self, name: str) -> Variable:
        """A short column with the same labels in about the same shares, to learn a coding from."""
        counts, (dtype, *others) = self.tally.counts, [each.value for each in self.dtypes.values()]
        column = self.tally.column(name).repeat(np.ceil(1e4 * counts / counts.sum()).astype(int))
        column = column.reset_index(drop=True).astype(object if others else dtype)
        return Variable(column, np.zeros(len(column), bool), {}, category=self.category.value)


class Survey(NamedTuple):
    """All that must be known of every row before any can be coded.

    Attributes
    ----------
    groups : tuple of Tally
        Of the effects, and then of the clusters.
    extents : dict
        Each chunk's least and greatest value of each suspect that holds numbers.
    recoded : tuple
        The values and the arguments of each call of `recode`.
    """

    nobs: int
    dropped: dict[str, int]
    unknown_dropped: int
    warnings: CountedWarnings
    recoded: tuple[tuple[Tally, First], ...]
    groups: tuple[Tally, ...] | None = None
    levels: dict[Factor, Levels] | None = None
    extents: dict[Key, list[float]] | None = None


class Coded(NamedTuple):
    """What is learned as the chunks are coded: their outline, and the suspects' values."""

    design: First
    suspects: dict[Key, Tally]
    warnings: CountedWarnings


@dataclass(frozen=True)
class ChunkReader:
    """How each chunk is read.

    Attributes
    ----------
    numberings, lone
        The effects' groups before singletons were dropped, and those that are to be dropped.
    """

    source: Source
    clusters: tuple[str, ...]
    numberings: Sequence[Numbering] = ()
    lone: Sequence[Mask] = ()

    def survey(self, frame: pd.DataFrame) -> Survey:
        """A chunk's part of the survey."""
        reading, sample, groups, calls = self._read(frame)
        recoded = tuple((Tally.of(c, MOST_LABELS), First((c.name, own))) for c, own in calls)
        rows, unknown = sample.used, reading.unknown_dropped()
        found = Survey(int(rows.sum()), sample.dropped, unknown, dict(reading.warnings), recoded)
        if not found.nobs:
            return found
        formula, levels = self.source.formula, {}
        for factor in {
            f for t in formula.controls + formula.instruments + formula.modifiers for f in t
        }:
            variable = reading.variables[factor]
            if variable.category or not (variable.plain or _types.is_numeric(variable.values)):
                column = on_rows(variable.values, rows)
                dtypes = {str(hash(column.dtype)): First(column.dtype)}
                levels[factor] = Levels(
                    Tally.of(column, MOST_LABELS), dtypes, First(variable.category)
                )
        extents = {each[:2]: [*own] for each in reading.suspects(rows) if (own := each.extent)}
        return found._replace(groups=tuple(map(tally_of, groups)), levels=levels, extents=extents)

    def codes(self, frame: pd.DataFrame) -> tuple[list[Integers] | None, None]:
        """The effects' numbers on a chunk's complete rows."""
        if not (groups := self._read(frame)[2]):
            return None, None
        numbered = (number(own) for number, own in zip(self.numberings, groups, strict=False))
        return [each.codes.astype(np.int32) for each in numbered], None

    def coded(
        self,
        numberings: Sequence[Numbering],
        codings: Codings,
        doubtful: Collection[Key],
        frame: pd.DataFrame,
    ) -> tuple[Design | None, Coded | None]:
        """A chunk's design. Of the suspects that hold numbers, it tallies the ``doubtful``."""
        reading, sample, groups, _ = self._read(frame)
        if not sample.used.any():
            return None, None
        groups = [number(own) for number, own in zip(numberings, groups, strict=True)]
        fixed_effects, before = len(self.source.formula.fixed_effects), set(reading.warnings)
        design = reading.design(sample, groups[:fixed_effects], codings)
        design = replace(design, sample=NOT_HELD, clusters=tuple(groups[fixed_effects:]))
        suspects = {}
        for suspect in reading.suspects(sample.used):
            if isinstance(suspect.values, pd.Series):
                suspects[suspect[:2]] = Tally.of(suspect.used, MOST_LABELS)
            elif suspect[:2] in doubtful:
                suspects[suspect[:2]] = Tally.of_ends(suspect.used)
        warnings = {
            warning: rows for warning, rows in reading.warnings.items() if warning not in before
        }
        return design, Coded(First(outline(design)), suspects, warnings)

    def _read(self, data: pd.DataFrame) -> tuple[Reading, Sample, list[Groups], list[Any]]:
        """A chunk's factors, its rows in use, its own groups on those, and its calls of recode."""
        frame, token = Frame(data), RECODED.set(calls := [])  # type: ignore[var-annotated]
        try:
            reading = Reading(self.source, frame, own_labelling)
        finally:
            RECODED.reset(token)
        ways = [own_labelling(frame.column(name), name) for name in self.clusters]
        reading.warnings.update(warning for way in ways for warning in way.warnings)
        sample = reading.sample(ways)

        def groups(rows: Mask) -> list[Groups]:
            fixed_effects = (
                crossed(term.text, [reading.levels[factor].groups(rows) for factor in term.factors])
                for term in self.source.formula.fixed_effects
            )
            return [*fixed_effects, *(way.groups(rows) for way in ways)] if rows.any() else []

        own = groups(sample.used)
        if own and self.lone:
            codes = [number(each).codes for number, each in zip(self.numberings, own, strict=False)]
            alone = sample.used.copy()
            alone[sample.used] = ~outside(self.lone, codes)
            sample = sample.without(alone, "singleton")
            own = groups(sample.used) if alone.any() else own
        return reading, sample, own, calls
