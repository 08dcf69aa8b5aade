"""The values that a test does not reject, wherever on the real line they lie."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

Pieces = tuple[tuple[float, float], ...]

# A grid for the whole real line, dense near zero, in units of a standard error.
_FAR = 10.0 ** np.arange(2, 9)
LINE = np.sort(np.concatenate([-_FAR, np.tan(np.linspace(-1.55, 1.55, 41)), _FAR]))


def accepted(
    excess: Callable[[float], float], centre: float, spread: float, is_costly: bool = False
) -> Pieces:
    """Where ``excess`` is not positive, as intervals. It takes spreads from the centre.

    If it ``is_costly``, only the turning points that are near zero for their depth are searched.
    """
    known = {float(distance): excess(distance) for distance in LINE}
    # A narrow piece, or a narrow gap, can hide between grid points around a turning point.
    for left, middle, right in zip(LINE, LINE[1:], LINE[2:], strict=False):
        sign = np.sign(known[middle])
        depths = [sign * (known[side] - known[middle]) for side in (left, right)]
        if min(depths) > 1e-6 and not (is_costly and abs(known[middle]) > max(depths)):
            turn = minimize_scalar(
                lambda at, sign=sign: sign * excess(at),
                bounds=(left, right),
                options={"xatol": (right - left) / 100 if is_costly else 1e-5},
            )
            known[float(turn.x)] = sign * turn.fun
    points = sorted(known)
    ends = [-np.inf] if known[points[0]] <= 0 else []
    for left, right in pairwise(points):
        if (known[left] <= 0) != (known[right] <= 0):
            ends.append(brentq(excess, left, right, xtol=1e-10))
    return placed(ends + [np.inf] * (len(ends) % 2), centre, spread)


def placed(ends: list[float], centre: float, spread: float) -> Pieces:
    """The intervals whose ends lie at those distances from a centre."""
    values = sorted(float(centre + spread * end) for end in ends)
    return tuple(zip(values[::2], values[1::2], strict=True))
