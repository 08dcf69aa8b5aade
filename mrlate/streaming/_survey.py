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
from mrlate.data._groups import Labelling, crossed
from mrlate.data._reading import Codings, CountedWarnings, Reading
from mrlate.data._source import Source
from mrlate.data._treatment import RECODED
from mrlate.formula._formulaic import Factor
from mrlate.linear._groups import Groups
from mrlate.streaming._design import NOT_HELD, outline
from mrlate.streaming._numbering import Numbering, local_labelling, outside, tally_of, tally_outside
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
        counts = self.tally.counts
        dtype, *others = [first.value for first in self.dtypes.values()]
        column = self.tally.column(name).repeat(np.ceil(1e4 * counts / counts.sum()).astype(int))
        column = column.reset_index(drop=True).astype(object if others else dtype)
        return Variable(column, np.zeros(len(column), bool), {}, category=self.category.value)


class Survey(NamedTuple):
    """All that must be known of every row before any can be coded.

    Attributes
    ----------
    groups : tuple of Tally
        Of the fixed effects, and then of the clusters.
    unused : dict
        For each factor of a fixed effect and each cluster, by name, the labels of the rows that
        are not in use. They are judged with the others, as in memory.
    extents : dict
        Each chunk's least and greatest value of each suspect that holds numbers.
    recoded : tuple
        The values and the arguments of each call of `recode`.
    """

    nobs: int
    dropped: dict[str, int]
    without_outcome: Integers
    warnings: CountedWarnings
    recoded: tuple[tuple[Tally, First], ...]
    unused: dict[str, Tally]
    groups: tuple[Tally, ...] | None = None
    levels: dict[Factor, Levels] | None = None
    extents: dict[Key, list[float]] | None = None


class Coded(NamedTuple):
    """What is learned as the chunks are coded: their outline, and the suspects' values."""

    design: First
    suspects: dict[Key, Tally]
    warnings: CountedWarnings


class _Read(NamedTuple):
    """A chunk's factors, its rows in use, its own groups on those, and its calls of recode."""

    reading: Reading
    sample: Sample
    groups: list[Groups]
    clusters: list[Labelling]
    calls: list[Any]


@dataclass(frozen=True)
class ChunkReader:
    """How each chunk is read.

    Attributes
    ----------
    numberings, lone
        The fixed effects' groups before singletons were dropped, and those to be dropped.
    """

    source: Source
    clusters: tuple[str, ...]
    numberings: Sequence[Numbering] = ()
    lone: Sequence[Mask] = ()

    def survey(self, frame: pd.DataFrame) -> Survey:
        """A chunk's part of the survey."""
        reading, sample, groups, ways, calls = self._read(frame)
        recoded = tuple(
            (Tally.of(column, MOST_LABELS), First((column.name, arguments)))
            for column, arguments in calls
        )
        rows, unknown = sample.used, reading.without_outcome()
        unused = {way.name: tally_outside(way, rows) for way in (*reading.levels.values(), *ways)}
        warnings = dict(reading.warnings)
        survey = Survey(int(rows.sum()), sample.dropped, unknown, warnings, recoded, unused)
        if not survey.nobs:
            return survey
        formula = self.source.formula
        terms = formula.controls + formula.instruments + formula.modifiers
        levels = {}
        for factor in {factor for term in terms for factor in term}:
            variable = reading.variables[factor]
            if variable.category or not (variable.plain or _types.is_numeric(variable.values)):
                column = on_rows(variable.values, rows)
                dtypes = {str(hash(column.dtype)): First(column.dtype)}
                levels[factor] = Levels(
                    Tally.of(column, MOST_LABELS), dtypes, First(variable.category)
                )
        extents = {}
        for suspect in reading.suspects(rows):
            extent = suspect.extent
            if extent:
                extents[suspect.name, suspect.kind] = list(extent)
        return survey._replace(groups=tuple(map(tally_of, groups)), levels=levels, extents=extents)

    def codes(self, frame: pd.DataFrame) -> tuple[list[Integers] | None, None]:
        """Each fixed effect's numbers (n,) on a chunk's complete rows."""
        groups = self._read(frame).groups
        if not groups:
            return None, None
        return [codes.astype(np.int32) for codes in self._fixed_effect_codes(groups)], None

    def coded(
        self,
        numberings: Sequence[Numbering],
        codings: Codings,
        may_hold_codes: Collection[Key],
        frame: pd.DataFrame,
    ) -> tuple[Design | None, Coded | None]:
        """A chunk's design. Of the numeric suspects, it tallies those that ``may_hold_codes``."""
        reading, sample, groups, *_ = self._read(frame)
        if not sample.used.any():
            return None, None
        groups = [numbering(local) for numbering, local in zip(numberings, groups, strict=True)]
        n_fixed_effects = len(self.source.formula.fixed_effects)
        surveyed = set(reading.warnings)
        design = reading.design(sample, groups[:n_fixed_effects], codings)
        design = replace(design, sample=NOT_HELD, clusters=tuple(groups[n_fixed_effects:]))
        suspects = {}
        for suspect in reading.suspects(sample.used):
            key = suspect.name, suspect.kind
            if isinstance(suspect.values, pd.Series):
                suspects[key] = Tally.of(suspect.used, MOST_LABELS)
            elif key in may_hold_codes:
                suspects[key] = Tally.of_ends(suspect.used)
        warnings = {
            warning: rows for warning, rows in reading.warnings.items() if warning not in surveyed
        }
        return design, Coded(First(outline(design)), suspects, warnings)

    def _fixed_effect_codes(self, groups: list[Groups]) -> list[Integers]:
        """The codes (n,) that ``numberings`` give to a chunk's groups. Its clusters come last."""
        pairs = zip(self.numberings, groups, strict=False)
        return [numbering(local).codes for numbering, local in pairs]

    def _read(self, data: pd.DataFrame) -> _Read:
        frame = Frame(data)
        calls: list[Any] = []
        token = RECODED.set(calls)
        try:
            reading = Reading(self.source, frame, local_labelling)
        finally:
            RECODED.reset(token)
        ways = [local_labelling(frame.column(name), name) for name in self.clusters]
        for way in ways:
            reading.warnings.update(way.warnings)
        sample = reading.sample(ways)

        def groups(rows: Mask) -> list[Groups]:
            fixed_effects = (
                crossed(term.text, [reading.levels[factor].groups(rows) for factor in term.factors])
                for term in self.source.formula.fixed_effects
            )
            return [*fixed_effects, *(way.groups(rows) for way in ways)] if rows.any() else []

        partitions = groups(sample.used)
        if partitions and self.lone:
            codes = self._fixed_effect_codes(partitions)
            alone = sample.used.copy()
            alone[sample.used] = ~outside(self.lone, codes)
            sample = sample.without(alone, "singleton")
            partitions = groups(sample.used) if alone.any() else partitions
        return _Read(reading, sample, partitions, ways, calls)
