"""Named columns of numbers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mrlate._stored._absent import Absent
from mrlate._typing import Floats, Mask
from mrlate.linear._matrices import side_by_side, take_rows


@dataclass(frozen=True)
class Columns:
    """A column-major matrix (nobs, m), with each column's name and the term that it came from."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]

    @classmethod
    def stack(cls, columns: Mapping[str, Floats], nobs: int) -> "Columns":
        """Copy single columns, each (nobs,), into a matrix."""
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
        """The columns that a mask (m,) keeps."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        values = self.values
        if not isinstance(values, Absent):
            values = np.asfortranarray(values[:, positions])
        return Columns(
            values,
            tuple(self.names[position] for position in positions),
            tuple(self.terms[position] for position in positions),
        )
