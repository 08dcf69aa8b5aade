"""What one chunk gives to the two readings of a scan: its survey, and then its design.

The survey counts each column's labels. The input rules then run once, on the distinct labels.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._formula import Factor
from mrlate._typing import Integers, Mask
from mrlate.data._design import Design, Sample
from mrlate.data._frame import Frame
from mrlate.data._groups import Labelling, number_groups
from mrlate.data._source import Codings, CountedWarnings, Reading, Source
from mrlate.data._terms import Variable
from mrlate.data._treatment import RECODED
from mrlate.data._values import factorize, is_numeric
from mrlate.linear._groups import Groups
from mrlate.streaming._chunks import Chunk, First, changed
from mrlate.streaming._design import NOT_HELD, outline, outside

_MOST_LABELS = 10**5  # Far more than a category may have.
_ENDS = 64  # The values at each end of a column among which a code for "no answer" is sought.
_LOOSE = 2**18  # So many labels may wait before those that are equal are added.
Key = tuple[str, str]  # A suspect's name and kind.


@dataclass(frozen=True)
class Counts:
    """pandas' ``value_counts``, in a form that adds. Only the first ``most`` labels are kept."""

    parts: list[pd.DataFrame]  # Each has the labels, in one column or more, and then their rows.
    most: int | None = None

    @classmethod
    def of(cls, labels: Sequence[Any], codes: Integers, most: int | None = None) -> "Counts":
        """From each code's labels (m,) in some columns, and the rows' codes (n,), -1 for none."""
        rows = np.bincount(codes + 1, minlength=len(labels[0]) + 1)[1:]
        return cls([pd.DataFrame(dict(enumerate(labels))).assign(rows=rows)[rows > 0]], most)

    @classmethod
    def of_column(cls, column: pd.Series) -> "Counts":
        """From a category, or from a column that is read as one."""
        codes, labels = factorize(column)
        return cls.of([pd.Series(labels, dtype=object)], codes, _MOST_LABELS)

    def __add__(self, other: "Counts") -> "Counts":
        both = replace(self, parts=self.parts + other.parts)
        first, *waiting = map(len, both.parts)
        if sum(waiting) <= max(first, _LOOSE):
            return both
        return replace(self, parts=[both.by_label().reset_index()])

    def by_label(self, *columns: int) -> pd.Series:
        """The number of rows, by the labels in some of the columns or in all."""
        table = pd.concat([part for part in self.parts if len(part)] or self.parts)
        keys = list(columns or table.columns[:-1])
        return table.groupby(keys, sort=False)["rows"].sum().iloc[: self.most]


def labels_of(counts: pd.Series, name: Any) -> pd.Series:
    """The labels that were counted, as a column."""
    return pd.Series(counts.index, dtype=counts.index.dtype, name=name)


class Numbering(NamedTuple):
    """The labels of a partition, the group (labels,) of each, and each group's rows (groups,)."""

    labels: pd.Index
    numbers: Integers
    sizes: Integers

    def of_whole(self, own: Groups) -> Groups:
        """A chunk's own groups, numbered as in the whole sample."""
        if self.labels.nlevels == 1:
            labels = own.labels[0].astype(self.labels.dtype)  # Or pandas converts the longer one.
        else:
            labels = pd.MultiIndex.from_arrays(own.labels)
        positions = self.labels.get_indexer(labels)
        if (positions < 0).any():
            raise changed()
        return Groups(own.name, self.numbers[positions][own.codes], len(self.sizes))


class Levels(NamedTuple):
    """A factor's labels, its dtypes as the keys of a dict, and what ``C()`` said of it."""

    counts: Counts
    dtypes: dict[Any, None]
    category: First

    def miniature(self, name: str) -> Variable:
        """A short column with the same labels in about the same shares, to learn a coding from."""
        counts, (dtype, *others) = self.counts.by_label(), self.dtypes
        if others:
            are_categories = all(isinstance(each, pd.CategoricalDtype) for each in self.dtypes)
            dtype = "category" if are_categories else object
        column = labels_of(counts, name).repeat(np.ceil(1e4 * counts / counts.sum()).astype(int))
        column = column.reset_index(drop=True).astype(dtype)
        return Variable(column, np.zeros(len(column), bool), {}, category=self.category.value)


class Survey(NamedTuple):
    """All that must be known of every row before any can be coded.

    Attributes
    ----------
    recoded : tuple
        The values, and the name and arguments, of each call of `recode`.
    unused : dict
        For each factor of a fixed effect and each cluster, by name, the labels of the rows that
        are not in use. They are judged with the others, as in memory.
    groups : tuple of Counts
        Of the fixed effects, and then of the clusters.
    extents : dict
        Each chunk's least and greatest value of each suspect that holds numbers.
    """

    nobs: int
    dropped: dict[str, int]
    warnings: CountedWarnings
    recoded: tuple[tuple[Counts, First], ...]
    unused: dict[str, Counts]
    groups: tuple[Counts, ...] | None
    levels: dict[Factor, Levels]
    extents: dict[Key, list[float]]


class Coded(NamedTuple):
    """What is learned as the chunks are coded: their outline, and the suspects' values."""

    design: First
    suspects: dict[Key, Counts]
    warnings: CountedWarnings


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
        calls: list[Any] = []
        reading, sample, groups, ways = self._read(frame, calls)
        rows, formula = sample.used, self.source.formula
        levels, extents = {}, {}
        if rows.any():
            terms = formula.controls + formula.instruments + formula.modifiers
            for factor in dict.fromkeys(factor for term in terms for factor in term):
                variable = reading.variables[factor]
                if variable.category or not (variable.plain or is_numeric(variable.values)):
                    counts, dtype = Counts.of_column(variable.values[rows]), variable.values.dtype
                    levels[factor] = Levels(counts, {dtype: None}, First(variable.category))
            extents = {(s.name, s.kind): [*(s.extent or ())] for s in reading.suspects(rows)}
        ways = [*reading.levels.values(), *ways]
        return Survey(
            int(rows.sum()),
            sample.dropped,
            dict(reading.warnings),
            tuple((Counts.of_column(c), First((c.name, arguments))) for c, arguments in calls),
            {way.name: Counts.of([way.labels], way.codes[~rows]) for way in ways},
            tuple(Counts.of(own.labels, own.codes) for own in groups) or None,
            levels,
            extents,
        )

    def codes(self, chunk: Chunk) -> tuple[list[Integers] | None, None]:
        """Each fixed effect's groups (n,) on a chunk's complete rows."""
        _, _, groups, _ = self._read(chunk.value, [])
        return self._codes(groups) or None, None

    def coded(
        self,
        numberings: Sequence[Numbering],
        codings: Codings,
        may_hold_codes: Collection[Key],
        chunk: Chunk,
    ) -> tuple[Design | None, Coded | None]:
        """A chunk's design. Of the numeric suspects, it counts those that ``may_hold_codes``."""
        reading, sample, groups, _ = self._read(chunk.value, [])
        if not sample.used.any():
            return None, None
        groups = [each.of_whole(own) for each, own in zip(numberings, groups, strict=True)]
        n_fixed_effects, surveyed = len(self.source.formula.fixed_effects), set(reading.warnings)
        design = reading.design(sample, groups[:n_fixed_effects], codings)
        design = replace(design, sample=NOT_HELD, clusters=tuple(groups[n_fixed_effects:]))
        suspects = {}
        for suspect in reading.suspects(sample.used):
            key = suspect.name, suspect.kind
            if isinstance(suspect.values, pd.Series):
                suspects[key] = Counts.of_column(suspect.used)
            elif key in may_hold_codes:
                suspects[key] = _ends(suspect.used)
        warnings = {text: rows for text, rows in reading.warnings.items() if text not in surveyed}
        return design, Coded(First(outline(design)), suspects, warnings)

    def _codes(self, groups: list[Groups]) -> list[Integers]:
        return [n.of_whole(own).codes for n, own in zip(self.numberings, groups, strict=False)]

    def _read(
        self, data: pd.DataFrame, calls: list[Any]
    ) -> tuple[Reading, Sample, list[Groups], list[Labelling]]:
        """Its factors, rows in use, groups and clusters. The calls of `recode` are listed."""
        frame, token = Frame(data), RECODED.set(calls)
        try:
            reading = Reading(self.source, frame, _own_labelling)
        finally:
            RECODED.reset(token)
        ways = [_own_labelling(frame.column(name), name) for name in self.clusters]
        sample = reading.sample(ways)

        def groups(rows: Mask) -> list[Groups]:
            terms = self.source.formula.fixed_effects
            fixed_effects = (reading.groups(term, rows) for term in terms)
            return [*fixed_effects, *(way.groups(rows) for way in ways)] if rows.any() else []

        if self.lone and sample.used.any():
            alone = sample.used.copy()
            alone[sample.used] = ~outside(self.lone, self._codes(groups(sample.used)))
            sample = sample.without(alone, "singleton")
        return reading, sample, groups(sample.used), ways


def _own_labelling(column: pd.Series, name: str) -> Labelling:
    """A chunk's own numbers for its labels, which are judged only once all are known."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        labelling = number_groups(column, name)
        return labelling._replace(labels=pd.Index(labelling.labels))
    if column.dtype.kind in "iu" or column.dtype in (np.float64, np.float32):
        codes, numbers = pd.factorize(column)
        plain = getattr(column.dtype, "numpy_dtype", column.dtype)
        return Labelling(name, codes, numbers.astype(plain), [])
    codes, labels = factorize(column)
    return Labelling(name, codes, pd.Index(labels, dtype=object, tupleize_cols=False), [])


def _ends(values: np.ndarray) -> Counts:
    """Those of the least and the greatest of some numbers (n,)."""
    distinct, rows = np.unique(values[~np.isnan(values)], return_counts=True)
    table = pd.DataFrame({0: distinct, "rows": rows})
    return Counts([table.drop(table.index[_ENDS:-_ENDS])])
