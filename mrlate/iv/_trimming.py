"""Bounds on an effect among those whose outcome is seen either way, by trimming.

Let A and B mark the rows that are seen and treated, and seen and untreated; and S(V) = Σ w z̃ V.
S(A) is the mass of compliers who are seen when treated, and −S(B) of those seen when untreated.
If the first is larger, those who are seen either way are at worst its lowest, or highest, share
−S(B)/S(A). Their effect then lies between

    max over q of S((Y − q)·B + min(Y − q, 0)·A) / S(−B)    and
    min over q of S((Y − q)·B + max(Y − q, 0)·A) / S(−B).

With q fixed each end is IV, and the error in q does not matter to first order. With the instrument
as the treatment these are Lee's (2009) bounds; otherwise they are Chen and Flores's (2015).
"""

from typing import NamedTuple

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_system
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._iv import Equation, LinearSystem

_ENDS = Equation("ends", "kept", "z")
_MASS = Equation("kept", "z", "z")


class Trimmed(NamedTuple):
    """The two ``ends`` in order, the ``mass`` that they average over, and the share trimmed."""

    ends: Estimate
    mass: Estimate
    share: float
    trims_treated: bool

    def interval(self, level: float) -> tuple[float, float]:
        """The hull of both ends' intervals, or the whole line if the mass may be zero."""
        if self.mass.default_interval(level)[0, 0] <= 0:
            return -np.inf, np.inf
        intervals = self.ends.default_interval(level)
        return float(intervals.min()), float(intervals.max())


def trimmed(
    first_stage: FirstStage,
    y: Floats,
    treated: Mask,
    untreated: Mask,
    cov_estimator: CovarianceEstimator,
) -> Trimmed | None:
    """The bounds, or None if no complier seems to be seen either way.

    Parameters
    ----------
    first_stage : FirstStage
        Has the instruments, whose fit to A − B is z̃.
    y : (nobs,) array
        The outcome, with NaN where it is missing.
    treated, untreated : (nobs,) array of bool
        A and B.
    """
    design, residualizer = first_stage.design, first_stage.residualizer
    z, weights = first_stage.rows.stacked(first_stage.z_tilde), design.normalised_weights
    contrast = treated.astype(float) - untreated
    moved = first_stage.residualized.joined(lambda block: {"contrast": contrast[block.rows]})
    z = z @ moved.ols("contrast", "z")[:, 0]
    pulls = weights * z
    of_treated, of_untreated = pulls @ treated, -pulls @ untreated
    fewer, more = sorted([of_treated, of_untreated])
    if fewer <= 1e-10 * np.abs(pulls).sum():
        return None
    trims_treated = bool(of_treated >= of_untreated)
    sign = 1 if trims_treated else -1
    cut, whole = (treated, untreated) if trims_treated else (untreated, treated)
    ends = []
    for side in (1, -1):  # The upper bound is the lower bound of −Y, negated.
        values = side * np.nan_to_num(y)
        values = values - _best_cutoff(values[cut], sign * pulls[cut], fewer)
        ends.append(sign * side * (values * whole + np.minimum(values, 0) * cut))
    columns = residualizer.residualize_arrays(
        ends=np.column_stack(ends), kept=-1.0 * whole, z=sign * z
    )
    system = LinearSystem(columns, [_ENDS, _MASS])
    parts = [system[_ENDS], system[_MASS]]
    found, mass = estimate_system(
        system, cov_estimator, design.absorbed_parameters, parts, wild=True
    )
    return Trimmed(found[np.argsort(found.values)], mass, float(1 - fewer / more), trims_treated)


def _best_cutoff(values: Floats, pulls: Floats, mass: float) -> float:
    """The value q that maximises q·mass + Σ pulls·min(values − q, 0).

    Some pulls are negative, so their running sum may pass the mass more than once.
    """
    order = np.argsort(values)
    values, slopes = values[order], mass - np.cumsum(pulls[order])
    heights = np.append(0, np.cumsum(slopes[:-1] * np.diff(values)))
    return float(values[heights.argmax()])
