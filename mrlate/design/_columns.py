"""The pieces of a design: named columns of numbers, and partitions of the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mrlate._typing import Floats, Integers, Mask


@dataclass(frozen=True)
class Columns:
    """A column-major matrix, with each column's name and the term that it came from."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]

    @classmethod
    def stack(cls, columns: Mapping[str, Floats], nobs: int) -> "Columns":
        """Copy single columns into a matrix."""
        return cls(side_by_side(list(columns.values()), nobs), tuple(columns), tuple(columns))

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: Mask) -> "Columns":
        """The same columns on fewer rows."""
        return Columns(take_rows(self.values, rows), self.names, self.terms)

    def joined(self, other: "Columns") -> "Columns":
        """These columns, then the other's."""
        values = side_by_side([self.values, other.values], len(self.values))
        return Columns(values, self.names + other.names, self.terms + other.terms)

    def select(self, keep: Mask) -> "Columns":
        """Some of the columns."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        return Columns(
            np.asfortranarray(self.values[:, positions]),
            tuple(self.names[position] for position in positions),
            tuple(self.terms[position] for position in positions),
        )


@dataclass(frozen=True)
class Groups:
    """A partition of the rows, numbered from 0 to ``count - 1`` with no number unused."""

    name: str
    codes: Integers
    count: int

    @classmethod
    def from_codes(cls, name: str, codes: Integers) -> "Groups":
        """Close the gaps between non-negative codes, keeping their order."""
        if len(codes) and codes.max() > 4 * len(codes):
            codes = pd.factorize(codes, sort=True)[0]
        used = np.bincount(codes) > 0
        return cls(name, codes if used.all() else (np.cumsum(used) - 1)[codes], int(used.sum()))

    def take(self, rows: Mask) -> "Groups":
        """The same partition on fewer rows."""
        return Groups.from_codes(self.name, self.codes[rows])

    def crossed(self, other: "Groups") -> "Groups":
        """The partition into rows that share a group in both."""
        codes = self.codes.astype(np.int64) * other.count + other.codes
        return Groups.from_codes(f"{self.name}:{other.name}", codes)

    def is_nested_in(self, other: "Groups") -> bool:
        """Whether each of these groups lies within one of the other's."""
        parent = np.empty(self.count, dtype=other.codes.dtype)
        parent[self.codes] = other.codes
        return bool((parent[self.codes] == other.codes).all())

    def sums(self, values: Floats) -> Floats:
        """Each group's total of a vector, or of every column of a matrix."""
        if values.ndim == 1:
            return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)
        return side_by_side([self.sums(column) for column in values.T], self.count)


def side_by_side(blocks: Sequence[np.ndarray], nobs: int) -> Floats:
    """Copy vectors and matrices into one new column-major matrix."""
    columns = [column for block in blocks for column in np.atleast_2d(block.T)]
    matrix = np.empty((nobs, len(columns)), order="F")
    for position, column in enumerate(columns):
        matrix[:, position] = column
    return matrix


def take_rows(matrix: Floats, rows: Mask) -> Floats:
    """Some rows of a column-major matrix, still column-major."""
    return np.compress(rows, matrix.T, axis=1).T
