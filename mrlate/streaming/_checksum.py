"""A summary of some rows by which a change is seen. It depends on neither order nor chunks."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate.data import _types
from mrlate.linear._sums import add

_ODD = np.uint64(0x9E3779B97F4A7C15)
_DOUBLE_SLACK, _SINGLE_SLACK = 1e-8, 1e-5  # How far floats may stray, relative to their size.


@dataclass(frozen=True)
class Checksum:
    """The number of rows, and the sum of their hashes.

    Attributes
    ----------
    sums : (k, 2, 3) array or None
        A query adds in whatever order its threads finish, so the last bits of its floats vary.
        Those k columns are not hashed. Each has three sums, and how far each sum may stray.
    """

    rows: int
    hashes: int
    sums: Floats | None = field(default=None, compare=False)

    @classmethod
    def of(cls, frame: pd.DataFrame, exact: bool = True) -> "Checksum":
        """Of one chunk."""
        hashes = np.zeros(len(frame), np.uint64)
        inexact = []
        for _, column in frame.items():
            if exact or column.dtype.kind != "f":
                hashes += _hashes(column)
            else:
                values = _floats(column)
                is_finite = np.isfinite(values)
                finite = values if is_finite.all() else np.where(is_finite, values, 0)
                slack = _DOUBLE_SLACK if column.dtype.itemsize == 8 else _SINGLE_SLACK
                inexact.append((finite, slack))
                hashes += is_finite
            hashes *= _ODD
            hashes ^= hashes >> np.uint64(29)
        return cls(len(frame), int(hashes.sum()), _sums(inexact, hashes) if inexact else None)

    def __add__(self, other: "Checksum") -> "Checksum":
        hashes = (self.hashes + other.hashes) % 2**64
        with np.errstate(all="ignore"):
            return Checksum(self.rows + other.rows, hashes, add(self.sums, other.sums))

    def matches(self, other: "Checksum") -> bool:
        """Whether both may be of the same rows."""
        if self != other or self.sums is None or other.sums is None:
            return self == other
        with np.errstate(all="ignore"):
            return not (abs(self.sums[:, 0] - other.sums[:, 0]) > self.sums[:, 1]).any()


def _sums(columns: list[tuple[Floats, float]], hashes: np.ndarray) -> Floats:
    """Each column (n,) times itself, the column before it and the hashes (n,), with the slacks."""
    sums = []
    with np.errstate(all="ignore"):
        by_hash = hashes.view(np.int64) / 2.0**63
        hash_norm = np.sqrt(by_hash @ by_hash)
        before, norm_before, slack_before = by_hash, hash_norm, 0.0
        for values, slack in columns:
            products = [values @ values, values @ before, values @ by_hash]
            norm = np.sqrt(products[0])
            room = [2 * slack * norm, (slack + slack_before) * norm_before, slack * hash_norm]
            sums.append([products, norm * np.array(room)])
            before, norm_before, slack_before = values, norm, slack
    return np.array(sums)


def _hashes(column: pd.Series) -> np.ndarray:
    """A number (n,) for each value, which is the same however the value is stored."""
    if column.dtype.kind in "biuf":
        return _floats(column).view(np.uint64)
    codes, labels = _types.factorize(column)
    of_labels = pd.util.hash_array(np.array([*map(str, labels)], object), categorize=False)
    return np.append(of_labels, np.array(np.nan).view(np.uint64))[codes]


def _floats(column: pd.Series) -> Floats:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(float)
    return column.to_numpy(float, na_value=np.nan)
