"""Find codes for "no answer", such as -99, among a column's numbers."""

import re
from itertools import takewhile

import numpy as np

from mrlate._typing import Floats, Integers

# Of either sign: 7 to 9, 66, 77, 88, 96 to 99, and the like of 998, 8888 and 99900. Also -1 to -6.
_USUAL = re.compile(r"-?([7-9]|66|77|88|9[6-9]|([6-9])\2+\d|9{3,}0+)|-[1-6]")
_POSSIBLE = re.compile(r"-\d+|\d0{2,}")
_TYPE_LIMITS = {n for k in (7, 8, 15, 16, 31, 32, 63) for n in (-(2.0**k), 1 - 2.0**k, 2.0**k - 1)}
_MANY = 12  # No rule tells more rows of one value from so many.
_GLIMPSE = 4096  # So many rows tell whether the whole column is worth sorting.


def sentinels(
    values: Floats, extent: tuple[float, float] | None, ids: bool, counts: Integers | None = None
) -> list[float]:
    """The values at either end that look like codes, are repeated, and stand apart.

    ``values`` is (n,). If they are distinct, ``counts`` (n,) says how many rows each stands for.
    """
    low, high = extent or extent_of(values)
    if not (may_be_a_code(low) or may_be_a_code(high)) or (-low == high and high < 10):
        return []
    if counts is not None:
        return _at_either_end(np.repeat(values, np.minimum(counts, _MANY)), ids)
    glimpse = np.append(values[:: len(values) // _GLIMPSE + 1], [low, high] * 10)
    if len(values) > _GLIMPSE and not _at_either_end(glimpse, ids):
        return []
    return _at_either_end(values, ids)


def extent_of(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the values that are not missing."""
    return np.fmin.reduce(values).item(), np.fmax.reduce(values).item()


def may_be_a_code(value: float) -> bool:
    """Whether anyone would choose this number for a code."""
    return _is_usual(value) or (value % 1 == 0 and bool(_POSSIBLE.fullmatch(f"{value:.0f}")))


def _is_usual(value: float) -> bool:
    if value % 1 == 0:
        return value in _TYPE_LIMITS or abs(value) > 1e37 or bool(_USUAL.fullmatch(f"{value:.0f}"))
    # As 99.9 and 99999.99, also in float32.
    return abs(value) > 9 and not all(f"{value:{form}}".strip("-.9") for form in (".6g", ".2f"))


def _at_either_end(values: Floats, ids: bool) -> list[float]:
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    codes: list[float] = []
    for inward, rows in (distinct, counts), (distinct[::-1], counts[::-1]):
        candidates = list(takewhile(may_be_a_code, inward[:-1][:10].tolist()))
        for count in range(len(candidates), 0, -1):
            if _stand_apart(inward, rows, count, ids):
                codes += candidates[:count]
                break
    return sorted(set(codes))


def _stand_apart(inward: Floats, rows: np.ndarray, count: int, ids: bool) -> bool:
    """Whether the first ``count`` of the distinct values, from one end, are not of the rest.

    ``inward`` (m,) holds those values in order from that end, and ``rows`` (m,) their counts.
    """
    code, edge, rest = inward[count - 1], inward[count], inward[count:]
    gap = abs(code - edge)
    spread = abs(rest[-1] - edge)
    largest = max(abs(edge), abs(rest[-1]))
    coded = rows[:count].max()
    is_usual = all(map(_is_usual, inward[:count].tolist()))
    if coded < 2 or not is_usual:  # Only a gulf speaks for one row, or for an odd number.
        is_likely = coded > 1 or (is_usual and abs(code) > 98)
        return is_likely and gap > 5 * largest and len(rest) > 10 and not ids
    if abs(code) < 10 and (len(rest) < 2 or (code > 0 and (ids or code < edge))):
        return False
    if code < 0 <= edge and (len(rest) > 10 or gap > 4):  # Unless it counts up from below zero.
        counts_up = gap <= max(1, count - 3) and np.isin([1, 2, 3], rest[:5]).sum() > 1
        return not counts_up or (ids and count == 1)
    # A tail that thins out leaves gaps too, so the rest must end abruptly, or the gap be great.
    near = np.abs(rest - edge) <= gap / 2
    is_abrupt = near.sum() > 2 and rows[count:][near].sum() >= _MANY
    if gap > largest or (gap > spread / (4 if ids else 20) and is_abrupt):
        return True
    is_scale = rest.min() in (0, 1) and spread == len(rest) - 1 and rows[count] >= 10 and gap > 1
    return not ids and (is_scale or (coded >= 10 and len(rest) > 10 and gap > spread / 4))
