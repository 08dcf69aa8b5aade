"""Predict the treatment from the checked rows outside each row's own unit.

The prediction decides the estimate's precision and nothing else. Each unit is a fold of its own,
which a linear fit allows in closed form. So there is no seed, and the rows' order is immaterial.
"""

from typing import Any

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.iv._augmented import standardised_residuals, with_gaps_filled
from mrlate.iv._subsample import Subsample
from mrlate.linear._matrices import pairwise_products, side_by_side
from mrlate.linear._residualize import Residualizer
from mrlate.linear._ridge import CrossFittedRidge
from mrlate.linear._scaling import standardised
from mrlate.validated._validation import proxies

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
