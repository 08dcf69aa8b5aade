"""Number the groups of a scan as they would be in memory, and find those of one row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrlate._typing import Integers, Mask
from mrlate._warnings import WarningText
from mrlate.data import _types
from mrlate.data._groups import Labelling, number_groups, read_groups
from mrlate.linear._groups import Groups
from mrlate.streaming._chunks import changed
from mrlate.streaming._positions import positions_among
from mrlate.streaming._tally import Tally


def local_labelling(column: pd.Series, name: str) -> Labelling:
    """A chunk's own numbers for its labels, which are judged only once all are known."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
        labelling = number_groups(column, name)
        return labelling._replace(labels=pd.Index(labelling.labels))
    if column.dtype.kind in "iuf":
        if column.dtype.kind == "f":
            codes, numbers = pd.factorize(_types.normalise(column))
        else:
            codes, numbers = pd.factorize(column)
        return Labelling(name, codes, pd.Index(numbers.to_numpy(f"{column.dtype.kind}8")), [])
    codes, labels = _types.factorize(column)
    return Labelling(name, codes, pd.Index(labels, dtype=object, tupleize_cols=False), [])


def tally_of(groups: Groups) -> Tally:
    """The size of each of a chunk's own groups."""
    return Tally([pd.Series(np.bincount(groups.codes), _index(groups))])


def tally_outside(labelling: Labelling, used: Mask) -> Tally:
    """The labels of a chunk's rows that are not in use."""
    codes = labelling.codes[~used]
    codes, counts = np.unique(codes[codes >= 0], return_counts=True)
    return Tally([pd.Series(counts, labelling.labels[codes])])


def _index(groups: Groups) -> pd.Index:
    return groups.labels[0] if len(groups.labels) == 1 else pd.MultiIndex.from_arrays(groups.labels)


class _Lookup:
    """Finds a chunk's labels among all. pandas would go through all of them for each chunk.

    Labels of several columns are found a column at a time, among the pairs met so far.
    """

    def __init__(self, labels: pd.Index) -> None:
        self._levels = list(labels.levels) if labels.nlevels > 1 else [labels]
        self._pairs = []
        if labels.nlevels > 1:
            positions = labels.codes[0].astype(np.int64)
            for level, codes in zip(labels.levels[1:], labels.codes[1:], strict=True):
                positions, pairs = pd.factorize(positions.astype(np.int64) * len(level) + codes)
                self._pairs.append(pd.Index(pairs))

    def positions(self, columns: Sequence[pd.Index]) -> Integers:
        """Of the labels (m,) that the columns give together; -1 for one that is not there."""
        positions = _positions(self._levels[0], columns[0])
        for level, pairs, column in zip(self._levels[1:], self._pairs, columns[1:], strict=True):
            codes = _positions(level, column)
            keys = np.where(codes < 0, -1, positions.astype(np.int64) * len(level) + codes)
            positions = positions_among(pairs, keys)
        return positions


def _positions(labels: pd.Index, some: pd.Index) -> Integers:
    if isinstance(labels.dtype, pd.StringDtype):  # Or pandas converts the longer of the two.
        some = some.astype(labels.dtype)
    return positions_among(labels, some)


@dataclass(frozen=True)
class Numbering:
    """Turns a chunk's groups into those of the whole sample.

    Attributes
    ----------
    lookup, numbers
        Every label's position, and the number (labels,) that it has in the whole sample.
    sizes : (groups,) array
        The rows in each group.
    """

    lookup: _Lookup
    numbers: Integers
    sizes: Integers

    @classmethod
    def of(
        cls, tally: Tally, names: Sequence[str], unused: Mapping[str, Tally]
    ) -> tuple["Numbering", list[WarningText]]:
        """From the labels in the named columns; with the warnings about those and the unused."""
        counts, warnings = tally.counts, []
        for level, name in enumerate(names):
            totals = counts if len(names) == 1 else counts.groupby(level=level, sort=False).sum()
            totals = (Tally([totals]) + unused[name]).counts  # Those in use stay first.
            labels = pd.Series(totals.index, dtype=totals.index.dtype)
            labelling = read_groups(labels, name, totals.to_numpy())
            warnings += labelling.warnings
        codes = labelling.codes[: len(counts)] if len(names) == 1 else np.arange(len(counts))
        numbers = Groups.from_codes("", codes)
        sizes = numbers.sums(counts.to_numpy(float)).astype(int)
        return cls(_Lookup(counts.index), numbers.codes, sizes), warnings

    def __call__(self, local: Groups) -> Groups:
        """A chunk's own groups, under these numbers."""
        positions = self.lookup.positions(local.labels)
        if (positions < 0).any():
            raise changed()
        return Groups(local.name, self.numbers[positions][local.codes], len(self.sizes))


def lone_groups(sizes: Sequence[Integers], count: Callable[[list[Mask]], Any]) -> list[Mask]:
    """The groups of one row, and those that come to be so once such rows are dropped.

    ``sizes`` and the masks returned have one array (groups,) for each fixed effect. ``count`` runs
    a pass that gives the sizes again, without the rows of some groups.
    """
    lone = [size == 1 for size in sizes]
    while len(sizes) > 1 and any((size == 1).any() for size in sizes):
        sizes = count(lone)
        lone = [before | (size == 1) for before, size in zip(lone, sizes, strict=True)]
    return lone


def outside(lone: Sequence[Mask], codes: Sequence[Integers]) -> Mask:
    """The rows (n,) that are in none of those groups, given each fixed effect's codes (n,)."""
    return ~np.any([is_lone[group] for is_lone, group in zip(lone, codes, strict=True)], axis=0)


def sizes_without(lone: Sequence[Mask], codes: Sequence[Integers]) -> tuple[Integers, ...]:
    """The groups' sizes on those rows."""
    rows = outside(lone, codes)
    return tuple(
        np.bincount(group[rows], minlength=len(is_lone))
        for is_lone, group in zip(lone, codes, strict=True)
    )
