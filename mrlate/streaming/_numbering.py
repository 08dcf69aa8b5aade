"""Number the groups of a scan as they would be in memory, and find those of one row."""

from collections.abc import Callable, Sequence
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


def _index(groups: Groups) -> pd.Index:
    return groups.labels[0] if len(groups.labels) == 1 else pd.MultiIndex.from_arrays(groups.labels)


@dataclass(frozen=True)
class Numbering:
    """Turns a chunk's groups into those of the whole sample.

    Attributes
    ----------
    labels, numbers
        Every label, and the number (labels,) that it has in the whole sample.
    sizes : (groups,) array
        The rows in each group.
    """

    labels: pd.Index
    numbers: Integers
    sizes: Integers

    @classmethod
    def of(cls, tally: Tally, names: Sequence[str]) -> tuple["Numbering", list[WarningText]]:
        """From the labels in the named columns; with the warnings about those."""
        counts, warnings = tally.counts, []
        for level, name in enumerate(names):
            totals = counts if len(names) == 1 else counts.groupby(level=level, sort=False).sum()
            labels = pd.Series(totals.index, dtype=totals.index.dtype)
            labelling = read_groups(labels, name, totals.to_numpy())
            warnings += labelling.warnings
        codes = labelling.codes if len(names) == 1 else np.arange(len(counts))
        numbers = Groups.from_codes("", codes)
        sizes = numbers.sums(counts.to_numpy(float)).astype(int)
        return cls(counts.index, numbers.codes, sizes), warnings

    def __call__(self, local: Groups) -> Groups:
        """A chunk's own groups, under these numbers."""
        positions = self.labels.get_indexer(_index(local))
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
