"""The part of the error that comes from checking only some rows, and what more checks would do."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from mrlate._typing import Floats
from mrlate.iv._subsample import Subsample


class Noise(NamedTuple):
    """What the draw of the checked rows adds to a total of sensitivities times treatments.

    Attributes
    ----------
    variance : float
        Its estimated variance.
    one_miss : float
        What a typical checked row would add to that if its prediction were wholly wrong.
    units : float
        The effective number of checked rows or clusters behind it.
    """

    variance: float
    one_miss: float
    units: float

    @classmethod
    def of(cls, validation: Subsample, sensitivities: Floats, prediction_errors: Floats) -> "Noise":
        """The noise, given each row's sensitivity and miss, both (nobs,)."""
        spreads = sensitivities * validation.inverse * np.sqrt(1 - validation.probability)
        squares = spreads**2
        if not squares.any():
            return cls(0.0, 0.0, np.inf)
        by_unit = validation.units.sums(squares / squares.sum())
        variance = validation.by_unit(spreads * prediction_errors).sum()
        return cls(variance, squares @ squares / squares.sum(), 1 / (by_unit @ by_unit))

    def df(self, total: float) -> float:
        """Satterthwaite's degrees of freedom for a ``total`` variance of which this is a part."""
        share = min(self.variance / total, 1) if total > 0 else 0
        return max(self.units - 1, 1) / share**2 if share > 1e-6 else np.inf


def planned_ratios(
    validation: Subsample, terms: Floats, influence: Floats, variance: float, totals: Floats
) -> Floats:
    """The standard error with other totals of checks, over the present one.

    ``terms`` are the checked rows' pulls times their errors. The predictions stay as good as they
    are, and every probability rises by one factor until it reaches 1.
    """
    probability, checks = validation.probability, validation.known.sum()
    if validation.known.all():
        return np.ones(len(totals))

    def spreads(new: Floats) -> Floats:
        return terms * np.sqrt((1 / new - 1) / probability)

    def noise(new: Floats) -> float:
        return float(validation.by_unit(spreads(new)).sum())

    # With clusters the first difference is noisy, and the one between independent rows bounds it.
    rest = max(
        variance - noise(probability), influence @ influence - np.sum(spreads(probability) ** 2), 0
    )
    expected = np.interp(
        totals, [float(checks), len(probability)], [probability.sum(), len(probability)]
    )
    variances = rest + np.array([noise(_raised(probability, total)) for total in expected])
    return np.sqrt(variances / (rest + noise(probability)))


def _raised(probability: Floats, total: float) -> Floats:
    """The probabilities times the factor that makes them, capped at 1, add up to the total."""

    def raised(log_factor: float) -> Floats:
        return np.minimum(probability * np.exp(log_factor), 1)

    return raised(brentq(lambda log: raised(log).sum() - total, -1, 1 - np.log(probability.min())))
