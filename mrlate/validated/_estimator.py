"""Predict the treatment, correct the prediction by the checked rows, and run 2SLS."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # It loads scipy.optimize, which is slow, on first use.

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import estimate_mean
from mrlate.iv._augmented import (
    Augmented,
    AugmentedFit,
    Subsample,
    standardised_residuals,
    with_gaps_filled,
)
from mrlate.iv._first_stage import IVData
from mrlate.linear._matrices import pairwise_products, side_by_side
from mrlate.linear._residualize import Residualizer
from mrlate.linear._ridge import CrossFittedRidge, standardised

UNSEEN_MISSES = 2  # As in Agresti and Coull's (1998) interval for a proportion.


@dataclass(frozen=True)
class ValidatedFit(AugmentedFit):
    """``noise`` (nobs,) is what each row's miss would move the effect by, without its 1/π."""

    n_checked: int
    noise: Floats


class ValidatedEstimator(Augmented):
    """The augmented estimator whose π is known, so that nothing is asked of the prediction.

    Attributes
    ----------
    prediction_errors : (nobs,) array
        D − m where the treatment is known, and 0 elsewhere.
    """

    def __init__(self, design: Design, validation: Subsample) -> None:
        data = IVData(design)
        predicted = design.treatment.values[:, 0]
        if not validation.certain:
            predicted = predict(design, data.residualizer(), validation)
        self.subsample = validation
        self.prediction_errors = np.nan_to_num(design.treatment.values[:, 0] - predicted)
        corrected = predicted + self.prediction_errors / validation.probability
        super().__init__(data, corrected, validation.certain)

    def fit(self, cov_estimator: CovarianceEstimator) -> ValidatedFit:
        """The Anderson-Rubin test's covariance also allows for mistakes that no check has seen."""
        fit = super().fit(cov_estimator)
        values, covariance, df = fit.moments
        by_instrument = self.sensitivities(self.system[self.first_stage.equations[0]]).T
        noises = [Noise.of(self.subsample, each, self.prediction_errors) for each in by_instrument]
        unseen = [0] * len(noises) + [UNSEEN_MISSES * noise.one_miss for noise in noises]
        df = min(df, *map(Noise.df, noises, np.diag(fit.first_stages[0].cov)))
        fit = replace(fit, moments=(values, covariance + np.diag(unseen), df))
        return ValidatedFit(
            **vars(fit),
            n_checked=int(self.subsample.known.sum()),
            noise=self.pulls * self.prediction_errors,
        )


# The validation sample: which rows were checked, how they were drawn, and what they show.

PROBABILITY, PROXY = "probability", "proxy "  # Their roles among a design's extras.


def proxies(design: Design) -> dict[str, Floats]:
    """Each proxy under its name, with NaN in its gaps."""
    extras = design.extras.items()
    return {role.removeprefix(PROXY): values for role, values in extras if role != PROBABILITY}


def validation_sample(design: Design) -> Subsample:
    """The checked rows, with the probabilities that were given."""
    return Subsample.of(design, design.extras.get(PROBABILITY))


def error_rates(design: Design, cov_estimator: CovarianceEstimator) -> pd.DataFrame:
    """Each proxy's mean distance from the truth among the untreated, and among the treated."""
    weights = design.normalised_weights * validation_sample(design).inverse
    truth, rates = design.treatment.values[:, 0], {}
    for name, values in proxies(design).items():
        is_probability = np.nanmin(values) >= 0 and np.nanmax(values) <= 1
        for state, kind in enumerate(("false positive", "false negative")):
            rows = (truth == state) & ~np.isnan(values)
            rate = Estimate(np.full(1, np.nan))
            if is_probability and rows.any():
                wrong = np.where(rows, np.abs(values - state), 0)
                rate = estimate_mean(wrong, weights * rows, cov_estimator)
            rates[name, kind] = rate.values[0], rate.std_errors[0], int(rows.sum())
    index = pd.MultiIndex.from_tuples(rates, names=["proxy", "rate"])
    return pd.DataFrame(list(rates.values()), index, ["estimate", "std_error", "checked"])


# Predict the treatment from the checked rows outside each row's own unit.
#
# The prediction decides the estimate's precision and nothing else. Each unit is a fold of its own,
# which a linear fit allows in closed form. So there is no seed, and the rows' order is immaterial.

# How hard a coefficient is pulled to zero, as a number of checked rows. The best one is used.
PENALTIES = 10.0 ** np.arange(5)
_NO_PENALTY = 1e-6  # Enough to settle a coefficient about which the other units say nothing.
_FEW_INSTRUMENTS = 3


def predict(design: Design, residualizer: Residualizer[Any], validation: Subsample) -> Floats:
    """Each row's expected treatment (nobs,), by ridge regression and shrunken group means."""
    checked, bunched = validation.known, validation.bunched
    folds, truth = validation.units.take(checked), design.treatment.values[checked, 0]
    if folds.count < 2:
        raise InputError(
            f"All checked rows are in one cluster of {folds.name!r}, which cannot show how the "
            "proxy errs in the others. Check more clusters, or cluster at a finer level."
        )
    weights = design.normalised_weights * validation.inverse
    weights /= weights[checked].mean()

    def bounded(predicted: Floats) -> Floats:
        # Clipping leaves smaller errors, but ones that lean with the instrument. Over a cluster
        # that is checked whole, that lean adds up and outweighs the gain.
        return predicted if bunched else np.clip(predicted, 0, 1)

    def loss(of_checked: Floats) -> float:
        return float(weights[checked] @ (truth - bounded(of_checked)) ** 2)

    x, is_minor = _predictors(design, residualizer)
    fits = [
        CrossFittedRidge(x[checked], truth, weights[checked], folds, penalties)
        for penalties in np.where(is_minor, PENALTIES[:, None], _NO_PENALTY)
    ]
    best = min(fits, key=lambda fit: loss(fit.predict(x[checked], folds.codes)))
    fold_of_unit = np.full(validation.units.count, -1)
    fold_of_unit[validation.units.codes[checked]] = folds.codes
    predicted = best.predict(x, fold_of_unit[validation.units.codes])

    # Add the shrunken mean miss of the group's other units, if that predicts better. Where checks
    # do not bunch, the other rows of a row's own cluster can serve as well.
    units = validation.units if bunched else None
    for effect in design.fixed_effects:
        prediction_errors = np.nan_to_num(design.treatment.values[:, 0] - predicted)
        total = effect.groups.among_others(weights * prediction_errors, units)
        count = effect.groups.among_others(weights, units)
        candidates = (predicted + total / (count + prior) for prior in (np.inf, 100, 30, 10, 3))
        predicted = min(candidates, key=lambda candidate: loss(candidate[checked]))
    return bounded(predicted)


def _predictors(design: Design, residualizer: Residualizer[Any]) -> tuple[Floats, Mask]:
    """The predictors (nobs, p), and which are the minor ones whose coefficients are shrunk.

    The outcome's residual is a main one: with it, a useless proxy matches the checked rows alone.
    """
    proxy = standardised(side_by_side([*with_gaps_filled(proxies(design)).values()], design.nobs))
    y = standardised_residuals(residualizer, design.outcome.values)
    z = standardised_residuals(residualizer, design.instruments.values)
    main, minor = [np.ones(design.nobs), proxy, y], [design.controls.values[:, residualizer.kept]]
    (main if z.shape[1] <= _FEW_INSTRUMENTS else minor).append(z)
    minor.append(pairwise_products(proxy, np.hstack([y, z])))
    if design.fixed_effects:
        minor.append(proxy - residualizer.residuals(proxy))
    shrunk = standardised(np.hstack(minor))
    x = side_by_side([*main, shrunk], design.nobs)
    return x, np.arange(x.shape[1]) >= x.shape[1] - shrunk.shape[1]


# The part of the error that comes from checking only some rows, and what more checks would do.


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

    return raised(
        scipy.optimize.brentq(
            lambda log: raised(log).sum() - total, -1, 1 - np.log(probability.min())
        )
    )
