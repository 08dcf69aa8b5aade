"""Partitions of the rows, and sums by group."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._sums import add_at


@dataclass(frozen=True)
class Groups:
    """A partition of the rows, numbered from 0 to ``count - 1`` with no number unused.

    ``labels`` has each group's label in each of the columns that define it, where they were kept.
    """

    name: str
    codes: Integers
    count: int
    labels: tuple[Any, ...] = ()

    @classmethod
    def from_codes(cls, name: str, codes: Integers, *labels: Any) -> "Groups":
        """Close the gaps between non-negative codes, keeping their order and their labels."""
        if len(codes) and codes.max() > 4 * len(codes):
            codes, present = pd.factorize(codes, sort=True)
            labels = tuple(each[present] for each in labels)
        used = np.bincount(codes) > 0
        labels = tuple(each[: len(used)] for each in labels)
        if not used.all():
            codes, labels = (np.cumsum(used) - 1)[codes], tuple(each[used] for each in labels)
        return cls(name, codes, int(used.sum()), labels)

    def take(self, rows: Mask) -> "Groups":
        """The same partition on fewer rows, with the labels of the groups that are left."""
        return Groups.from_codes(self.name, self.codes[rows], *self.labels)

    def cut(self, rows: slice) -> "Groups":
        """A block of the rows, with the groups numbered as they are here."""
        return Groups(self.name, self.codes[rows], self.count)

    def crossed(self, other: "Groups") -> "Groups":
        """The partition into rows that share a group in both."""
        codes = self.codes.astype(np.int64) * other.count + other.codes
        return Groups.from_codes(f"{self.name}:{other.name}", codes)

    def is_nested_in(self, other: "Groups") -> bool:
        """Whether each of these groups lies within one of the other's."""
        if self.codes is other.codes:
            return True
        parent = np.empty(self.count, dtype=other.codes.dtype)
        parent[self.codes] = other.codes
        return bool((parent[self.codes] == other.codes).all())

    def among_others(self, values: Floats, units: "Groups | None" = None) -> Floats:
        """For each row, the total of a vector over its group's other rows, or other ``units``."""
        cells = units and self.crossed(units)
        left_out = cells.sums(values)[cells.codes] if cells else values
        return self.sums(values)[self.codes] - left_out

    def sums(self, values: Floats) -> Floats:
        """Each group's total of a vector, or of every column of a matrix."""
        if values.ndim == 1:
            return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)
        sums = np.zeros((self.count, values.shape[1]), order="F")
        for column, totals in zip(values.T, sums.T, strict=True):
            add_at(totals, self.codes, column)
        return sums

    def tables(self, other: "Groups", columns: Floats) -> list[sparse.csr_array]:
        """Each column's totals, with a row for each group and a column for each of the other's."""
        cells = self.crossed(other)  # They are numbered row by row.
        rows, places = np.empty((2, cells.count), dtype=np.int32)
        rows[cells.codes], places[cells.codes] = self.codes, other.codes
        starts = rows.searchsorted(np.arange(self.count + 1)).astype(np.int32)
        shape = self.count, other.count
        return [sparse.csr_array((cells.sums(each), places, starts), shape) for each in columns.T]

    def products(self, first: Floats, second: Floats) -> Floats:
        """Each group's totals of (n, k) times (n, m), column by column: (k, groups, m)."""
        (nobs, k), m = first.shape, second.shape[1]
        if k < 8 or nobs * k * m < 2**14 * self.count:
            places, shape = (self.codes, np.arange(nobs + 1)), (self.count, nobs)
            return np.array([sparse.csc_array((each, *places), shape) @ second for each in first.T])
        ends = np.cumsum(np.bincount(self.codes, minlength=self.count))
        members = np.split(np.argsort(self.codes, kind="stable"), ends[:-1])
        return np.stack([first[rows].T @ second[rows] for rows in members], axis=1)


@dataclass(frozen=True)
class Crossings(Groups):
    """The pairs of groups from two partitions. A scan's codes come from its blocks' ``ways``."""

    ways: tuple[Groups, ...] = ()

    @classmethod
    def of(cls, first: Groups, second: Groups) -> "Crossings":
        """In memory, those that have rows; in a scan, all of them, numbered row by row."""
        if isinstance(first.codes, np.ndarray):
            crossed = first.crossed(second)
            return cls("", crossed.codes, crossed.count)
        return cls("", first.codes, first.count * second.count, (), (first, second))
