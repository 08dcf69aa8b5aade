"""Find codes for "no answer", such as -99, among a column's numbers."""

import re
from itertools import takewhile

import numpy as np

from mrlate._typing import Floats

# The digits of 7 to 9, 66, 77, 88, 96 to 99, 998, 8888, 99900 and the like; or of -1, -5 and -100.
_DIGITS = re.compile(r"-?([7-9]|66|77|88|9[6-9]|([6-9])\2+\d|9{3,}0+)|-([1-6]|10{2,}|(\d)\4{2,})")
_TYPE_LIMITS = {n for k in (7, 8, 15, 16, 31, 32, 63) for n in (-(2.0**k), 1 - 2.0**k, 2.0**k - 1)}
_GLIMPSE = 4096  # So many rows tell whether the whole column is worth sorting.


def sentinels(values: Floats, extent: tuple[float, float] | None, ids: bool) -> list[float]:
    """The values at either end that look like codes, are repeated, and stand apart."""
    low, high = extent or (np.fmin.reduce(values, initial=values[0]), np.fmax.reduce(values))
    if not (_looks_like_a_code(low) or _looks_like_a_code(high)) or (-low == high and high < 10):
        return []
    glimpse = np.append(values[:: len(values) // _GLIMPSE + 1], [low, high] * 10)
    if len(values) > _GLIMPSE and not _at_either_end(glimpse, ids):
        return []
    return _at_either_end(values, ids)


def _looks_like_a_code(value: float) -> bool:
    value = float(value)
    if value.is_integer():
        return value in _TYPE_LIMITS or abs(value) > 1e37 or bool(_DIGITS.fullmatch(f"{value:.0f}"))
    return abs(value) > 9 and not f"{value:.6g}".strip("-.9")  # As 99.9, also in float32.


def _at_either_end(values: Floats, ids: bool) -> list[float]:
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    found: list[float] = []
    for inward, rows in (distinct, counts), (distinct[::-1], counts[::-1]):
        run = len(list(takewhile(_looks_like_a_code, inward[:-1][:10])))
        splits = (k for k in range(run, 0, -1) if _stand_apart(inward, rows, k, ids))
        found += inward[: next(splits, 0)].tolist()
    return sorted(set(found))


def _stand_apart(inward: Floats, rows: np.ndarray, count: int, ids: bool) -> bool:
    """Whether the first ``count`` of the distinct values, from one end, are not of the rest."""
    code, edge, rest = inward[count - 1], inward[count], inward[count:]
    gap, spread, largest = abs(code - edge), abs(rest[-1] - edge), np.abs(rest).max()
    coded, is_digit = rows[:count].max(), abs(code) < 10
    if coded < 2:
        return gap > 10 * largest and abs(code) > 98 and len(rest) > 5 and not ids
    if is_digit and (len(rest) < 2 or (code > 0 and (ids or code < edge))):
        return False
    if code < 0 <= edge and (len(rest) > 10 or gap > 4):  # Unless it counts up from below zero.
        return gap > max(1, count - 3) or np.isin([1, 2, 3], rest).sum() < 2 or (ids and count == 1)
    # A tail that thins out leaves gaps too, so the rest must end abruptly, or the gap be great.
    near = np.abs(rest - edge) <= gap / 2
    is_abrupt = near.sum() > 2 and rows[count:][near].sum() >= 12
    if gap > largest or (gap > spread / (4 if ids else 20) and is_abrupt):
        return True
    is_scale = rest.min() in (0, 1) and spread == len(rest) - 1 and rows[count] >= 10 and gap > 1
    return not ids and (is_scale or (coded >= 10 and len(rest) > 10 and gap > spread / 4))
