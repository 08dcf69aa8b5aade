"""Partitions of the rows, sums by group, and what else a pass may yield."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mrlate._typing import Floats, Integers, Mask
from mrlate.linear._matrices import times, weighted

# What a pass yields: sums, and other things that can be added in any order.

_LOOSE_CELLS = 2**21  # So many entries may wait before those of one cell are added.


def add(first: Any, second: Any) -> Any:
    """The sum of two results: arrays, lists, and tuples or dicts of those. None is nothing."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(add, first, second))
    if isinstance(first, dict):
        return first | {name: add(first.get(name), value) for name, value in second.items()}
    return first + second


def total_of(results: Iterable[Any]) -> Any:
    """The sum of any number of results."""
    total = None
    for result in results:
        total = add(total, result)
        del result  # Before the next is made, as each may have a row for every group.
    return total


def add_at(totals: Floats, places: Integers, values: np.ndarray) -> None:
    """Add each value to the total at its place."""
    # An array that was pickled has a copy of its dtype, with which numpy is 30 times as slow.
    np.add.at(totals, places, values.astype(float, copy=False).view(float))


class SparseTable:
    """A sparse table of weights, whose size depends on its filled cells and not on the rows.

    Once more than ``most`` are filled, it is given up: `is_listed` is then False.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        entries: Sequence[tuple[np.ndarray, np.ndarray, Floats]],
        most: float = np.inf,
        table: sparse.csr_array | None = None,
    ) -> None:
        if table is not None and table.nnz > most:
            most = -1
        self.shape, self._most, self.is_listed = shape, most, most >= 0
        self._entries, self._table = (list(entries), table) if self.is_listed else ([], None)
        self._loose = sum(len(weights) for *_, weights in self._entries)

    def __len__(self) -> int:
        return self._loose + (0 if self._table is None else self._table.nnz)

    def __add__(self, other: "SparseTable") -> "SparseTable":
        most, table = min(self._most, other._most), add(self._table, other._table)
        both = SparseTable(self.shape, self._entries + other._entries, most, table)
        if both._loose < _LOOSE_CELLS:
            return both
        return SparseTable(self.shape, [], most, both.to_sparse())

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseTable, (self.shape, [], self._most, self.to_sparse())

    def loose(self) -> sparse.coo_array:
        """The entries that are not yet in the table, which for one block is all of them."""
        rows, columns, weights = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        return sparse.coo_array((weights, (rows, columns)), self.shape)

    def to_sparse(self) -> sparse.csr_array:
        """The table."""
        if not self._entries:
            return sparse.csr_array(self.shape) if self._table is None else self._table
        return add(self._table, self.loose().tocsr())

    def layout(self, n_entries: int) -> "Layout | None":
        """Where its entries fall in the table, if it has just so many, and all are loose."""
        n_bits = (self.shape[0] * self.shape[1]).bit_length() + n_entries.bit_length()
        if self._table is not None or self._loose != n_entries or n_bits > 63:
            return None
        return Layout(self.loose())

    def laid_out(self, layout: "Layout | None") -> sparse.csr_array:
        """The table, from the `layout` of one with entries at the same places, if there is any."""
        if layout is None or self._table is not None or self._loose != len(layout):
            return self.to_sparse()
        return layout.table(np.concatenate([weights for *_, weights in self._entries]))

    def dense(self) -> Floats:
        """The table with its zeros, column-major."""
        table = np.zeros(self.shape[::-1]) if self._table is None else self._table.T.toarray("C")
        for rows, columns, weights in self._entries:
            add_at(table.ravel(), columns.astype(np.intp) * self.shape[0] + rows, weights)
        return table.T


class Layout:
    """The cell of each entry of a sparse table. Other weights at those places need no sorting."""

    def __init__(self, entries: sparse.coo_array) -> None:
        self._shape, shift = entries.shape, entries.nnz.bit_length()
        # Each key is a cell's number and then the entry's own, which is faster than an argsort.
        keys = entries.row.astype(np.int64) * entries.shape[1] + entries.col
        keys <<= shift
        keys |= np.arange(len(keys))
        keys.sort()
        order = np.bitwise_and(keys, 2**shift - 1, out=np.empty(len(keys), np.int32))
        cells = np.right_shift(keys, shift, out=keys)  # In place, as these arrays set the peak.
        is_new = np.append(True, cells[1:] != cells[:-1])
        first_cells = np.arange(entries.shape[0] + 1, dtype=np.int64) * entries.shape[1]
        first_entries = cells.searchsorted(first_cells)
        del keys, cells
        n_cells_before = np.append(np.int32(0), np.cumsum(is_new, dtype=np.int32))
        self._cell_of_entry = np.empty(len(order), dtype=np.int32)
        self._cell_of_entry[order] = n_cells_before[1:] - 1
        self._columns = entries.col[order[is_new]]
        self._starts = n_cells_before[first_entries].astype(self._columns.dtype)

    def __len__(self) -> int:
        return len(self._cell_of_entry)

    def table(self, weights: Floats) -> sparse.csr_array:
        """The table with one weight for each entry."""
        totals = np.zeros(len(self._columns))
        add_at(totals, self._cell_of_entry, weights)
        return sparse.csr_array((totals, self._columns, self._starts), self._shape)


class Links:
    """The sets into which some links join a number of nodes."""

    def __init__(self, first: Integers, second: Integers, size: int) -> None:
        links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), (size, size))
        self.count, self._sets = connected_components(links, directed=False)

    def __add__(self, other: "Links") -> "Links":
        nodes = np.arange(len(self._sets))
        return Links(np.tile(nodes, 2), np.append(self._heads(), other._heads()), len(nodes))

    def _heads(self) -> Integers:
        """For each node, the one that stands for its set."""
        heads = np.empty(self.count, dtype=np.intp)
        heads[self._sets] = np.arange(len(self._sets))
        return heads[self._sets]


# Partitions.

_FIRST_ROWS = 2**13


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

    def merged(self, other: "Groups") -> "Groups":
        """The finest partition that splits no group of either."""
        links = Links(self.codes, self.count + other.codes, self.count + other.count)
        return Groups.from_codes(self.name, links._sets[self.codes])

    def is_nested_in(self, other: "Groups") -> bool:
        """Whether each of these groups lies within one of the other's."""
        if self.codes is other.codes:
            return True
        parent = np.empty(self.count, dtype=other.codes.dtype)
        for rows in slice(_FIRST_ROWS), slice(None):  # The first few as a rule show a crossing.
            parent[self.codes[rows]] = other.codes[rows]
            if (parent[self.codes[rows]] != other.codes[rows]).any():
                return False
        return True

    def among_others(self, values: Floats, units: "Groups | None" = None) -> Floats:
        """For each row, the total of a vector over its group's other rows, or other ``units``."""
        cells = units and self.crossed(units)
        left_out = cells.sums(values)[cells.codes] if cells else values
        return self.sums(values)[self.codes] - left_out

    def sums(self, values: Floats) -> Floats:
        """Each group's total of a vector, or of every column of a matrix."""
        if values.ndim == 1:
            return np.asarray(np.bincount(self.codes, values, self.count), dtype=float)
        return self.dummies() @ values

    def dummies(self, values: Floats | None = None) -> sparse.csc_array:
        """A row for each group (groups, n), with 1 or the ``values`` (n,) in its members."""
        nobs = len(self.codes)
        entries = np.ones(nobs) if values is None else values
        return sparse.csc_array((entries, self.codes, np.arange(nobs + 1)), (self.count, nobs))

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
        products = np.empty((first.shape[1], self.count, second.shape[1]))
        second = np.ascontiguousarray(second)
        if self._are_worth_a_product_each(first.shape[1], second.shape[1]):
            for group, rows in enumerate(self._members()):
                products[:, group] = first[rows].T @ second[rows]
            return products
        for column, target in zip(first.T, products, strict=True):
            target[:] = self.dummies(column) @ second
        return products

    def quadratic(self, columns: Floats, weights: Floats, matrix: Floats) -> Floats:
        """The weighted `products` of some columns (n, m) times a matrix (m, k), with themselves."""
        width, count = matrix.shape
        if not self._are_worth_a_product_each(count, width):
            return self.products(weighted(times(columns, matrix), weights), columns)
        products, roots = np.empty((count, self.count, width)), np.sqrt(weights)[:, None]
        for group, rows in enumerate(self._members()):
            part = columns[rows]
            part *= roots[rows]
            products[:, group] = np.linalg.multi_dot([matrix.T, part.T, part])
        return products

    def _are_worth_a_product_each(self, k: int, m: int) -> bool:
        return k >= 8 and len(self.codes) * k * m >= 2**14 * self.count

    def _members(self) -> list[Integers]:
        ends = np.cumsum(np.bincount(self.codes, minlength=self.count))
        return np.split(np.argsort(self.codes, kind="stable"), ends[:-1])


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
