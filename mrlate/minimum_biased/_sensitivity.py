"""The corrected estimates when the selection correlation is assumed, not estimated.

Let the probit's error u have the correlation ρ with the errors of both Y(0) and Y(1), whose
standard deviations are σ₀ and σ₁. Then ρ₀ = ρσ₀ and ρδ = ρ(σ₁ − σ₀), and each estimate's bias is
linear in those two. Selection hides some of each σ. With r the generalised residual, in each group

    σ² = Var(y − ρσ·r | x) + ρ²σ²·E[r(r + h)],

which is a quadratic in σ. So a few numbers from each draw give its estimates at any ρ.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from mrlate._typing import Floats
from mrlate.inference._estimate import Estimate
from mrlate.linear._rank import partial_out_leading
from mrlate.minimum_biased._bias import bias
from mrlate.minimum_biased._probit import Probit
from mrlate.minimum_biased._regressions import Regressions
from mrlate.minimum_biased._rows import Observations
from mrlate.minimum_biased._weighting import Windows

_CORRELATIONS = np.linspace(-1, 1, 1001)


def ingredients(rows: Observations, probit: Probit, bvn: Regressions, windows: Windows) -> Floats:
    """Three columns: the quadratic's coefficients in each group; then a row for each estimate.

    Those rows hold BVN, IPW and each MB at ρ = 0, and their biases per unit of ρ₀ and of ρδ.
    """
    index, weights = probit.finite_index, rows.normalised_weights
    hidden = weights * probit.residual * (probit.residual + index)
    quadratics = []
    for group, gram in zip((~rows.treated, rows.treated), bvn.by_group, strict=True):
        (rr, ry), (_, yy) = partial_out_leading(gram, 2)
        quadratics.append(np.array([rr + hidden @ group, ry, max(yy, 0)]) / (weights @ group))
    rho0, rho_gain = np.eye(2)[:, :, None]
    per_unit = windows.target_means(bias(index, rho0, rho_gain, rows.estimand).T)
    weighted = np.column_stack([windows.treatment_effects, per_unit])
    return np.vstack([quadratics, bvn.omitted_terms(), weighted])


@dataclass(frozen=True)
class Sensitivity:
    """The estimates as functions of ρ, from `ingredients`, flattened, and their draws."""

    ingredients: Estimate

    def at(self, correlations: Floats, position: int) -> Estimate:
        """One of the estimates, at each correlation."""
        values, draws = self.ingredients.values, self.ingredients.draws
        return replace(
            self.ingredients,
            values=_corrected(values, correlations, position),
            draws=None if draws is None else _corrected(draws, correlations, position),
        )

    def breakdown(self, position: int) -> float:
        """The correlation, nearest to none, at which an estimate is zero; NaN if there is none."""

        def estimate_at(rho: float) -> float:
            return _corrected(self.ingredients.values, np.array([rho]), position)[0]

        signs = np.sign(_corrected(self.ingredients.values, _CORRELATIONS, position))
        before = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
        if not len(before):
            return np.nan
        start = before[np.abs(_CORRELATIONS[before]).argmin()]
        return brentq(estimate_at, *_CORRELATIONS[start : start + 2])

    def compatible_with_zero(self, position: int, level: float) -> tuple[float, float]:
        """The range of correlations at which an estimate's interval holds zero."""
        correlations = np.append(_CORRELATIONS, self.breakdown(position))
        lower, upper = self.at(correlations, position).default_interval(level).T
        held = correlations[(lower <= 0) & (upper >= 0)]
        return (held.min(), held.max()) if len(held) else (np.nan, np.nan)


def _corrected(flat: Floats, rho: Floats, position: int) -> Floats:
    """One estimate (..., correlations), from flattened `ingredients` (..., 3 × their rows)."""
    table = np.moveaxis(flat.reshape(*flat.shape[:-1], -1, 3), (-2, -1), (0, 1))[..., None]
    # Each σ is the positive root of (1 − aρ²)σ² + 2bρσ − c, where there is just one.
    a, b, c = table[:2].swapaxes(0, 1)
    leading = np.where(a * rho**2 < 1, 1 - a * rho**2, np.nan)
    sigma0, sigma1 = (np.sqrt((b * rho) ** 2 + leading * c) - b * rho) / leading
    plain, per_rho0, per_gain = table[2 + position]
    return plain - rho * (sigma0 * per_rho0 + (sigma1 - sigma0) * per_gain)
