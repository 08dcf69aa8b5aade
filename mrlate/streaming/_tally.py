"""What the chunks of a scan say of a column, in forms that add."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate.data import _types

_ENDS = 64  # The values at each end of a column among which a code for "no answer" is sought.
_LOOSE = 2**18  # So many labels may wait before those that are equal are added.


class Tally:
    """How many rows have each label.

    Parameters
    ----------
    parts : list of Series
        Counts, indexed by label.
    most : int, optional
        How many labels to keep, where the rest could not matter: the first or, of numbers, those
        at both ends.
    """

    def __init__(self, parts: list[pd.Series], most: int | None = None) -> None:
        self._parts, self._most = parts, most

    @classmethod
    def of(cls, column: pd.Series, most: int) -> "Tally":
        """Of a column's labels."""
        codes, labels = _types.factorize(column)
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        return cls([pd.Series(np.bincount(codes[codes >= 0], minlength=len(index)), index)], most)

    @classmethod
    def of_ends(cls, values: Floats) -> "Tally":
        """Of the least and the greatest numbers."""
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        ends = cls([pd.Series(counts, distinct)], 2 * _ENDS).counts
        return cls([ends], 2 * _ENDS)

    def __add__(self, other: "Tally") -> "Tally":
        both = Tally(self._parts + other._parts, self._most)
        first, *waiting = map(len, both._parts)
        is_due = sum(waiting) > max(first, _LOOSE)
        return Tally([both.counts], self._most) if is_due else both

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, ([self.counts], self._most)

    @property
    def counts(self) -> pd.Series:
        """The number of rows, by label."""
        parts = [part for part in self._parts if len(part)] or self._parts[:1]
        counts = parts[0]
        if len(parts) > 1:
            codes, labels = _joined([part.index for part in parts]).factorize()
            counts = pd.Series(np.bincount(codes, np.concatenate(parts)).astype(int), labels)
        if self._most is None or len(counts) <= self._most:
            return counts
        if counts.index.dtype != float:
            return counts.iloc[: self._most]
        return counts.sort_index().iloc[np.r_[: self._most // 2, -self._most // 2 : 0]]

    def column(self, name: Any) -> pd.Series:
        """The labels, once each."""
        index = self.counts.index
        return pd.Series(index, dtype=index.dtype, name=name)


def _joined(indexes: list[pd.Index]) -> pd.Index:
    """One after another. Of several levels, pandas would sort the union anew for each index."""
    if indexes[0].nlevels == 1:
        return indexes[0].append(indexes[1:])
    levels = range(indexes[0].nlevels)
    columns = [_joined([index.get_level_values(level) for index in indexes]) for level in levels]
    return pd.MultiIndex.from_arrays(columns)


@dataclass(frozen=True)
class First:
    """A value that is the same in every chunk."""

    value: Any

    def __add__(self, other: "First") -> "First":
        return self
