"""Predict the treatment from the checked rows outside each row's own unit.

The prediction decides the estimate's precision and nothing else. Each unit is a fold of its own,
which a linear fit allows in closed form. So there is no seed, and the rows' order is immaterial.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, solve_triangular

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers
from mrlate.data._design import Design
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import lengths, pairwise_products, side_by_side
from mrlate.linear._rank import ROUNDING
from mrlate.linear._residualize import Projection
from mrlate.validated._validation import ValidationSample, among_others, proxies

# How hard a coefficient is pulled to zero, as a number of checked rows. The best one is used.
PENALTIES = 10.0 ** np.arange(5)
_NO_PENALTY = 1e-6  # Enough to settle a coefficient about which the other units say nothing.
_FEW_INSTRUMENTS = 3


def predict(design: Design, projection: Projection, validation: ValidationSample) -> Floats:
    """Each row's expected treatment, by ridge regression and shrunken group means."""
    checked, truth = validation.checked, design.treatment.values[:, 0]
    if (folds := validation.units.take(checked)).count < 2:
        raise InputError(
            f"All checked rows are in one cluster of {folds.name!r}, which cannot show how the "
            "proxy errs in the others. Check more clusters, or cluster at a finer level."
        )
    main, minor = _predictors(design, projection)
    x = side_by_side([np.ones(design.nobs), main, minor], design.nobs)
    weights = (design.normalised_weights * validation.inverse)[checked]
    sample = _Sample(x[checked], truth[checked], weights / weights.mean(), validation.bunched)

    is_minor = np.arange(x.shape[1]) > main.shape[1]
    fits = (_Ridge(sample, folds, np.where(is_minor, each, _NO_PENALTY)) for each in PENALTIES)
    best = min(fits, key=lambda fit: sample.loss(fit.predict(sample.x, folds.codes)))
    fold_of_unit = np.full(validation.units.count, -1)
    fold_of_unit[validation.units.codes[checked]] = folds.codes
    predicted = best.predict(x, fold_of_unit[validation.units.codes])
    for effect in design.fixed_effects:
        predicted = _with_group_means(predicted, effect.groups, sample, validation)
    return sample.bounded(predicted)


def signals(design: Design) -> dict[str, Floats]:
    """The proxies with their gaps filled, and where those gaps are."""
    found = {}
    for name, values in proxies(design).items():
        gaps = np.isnan(values)
        found[name] = np.where(gaps, np.nanmean(values), values)
        found |= {f"{name} is missing": gaps.astype(float)} if gaps.any() else {}
    return found


def _predictors(design: Design, projection: Projection) -> tuple[Floats, Floats]:
    """The main predictors, and the minor ones whose coefficients are shrunk.

    The net outcome is a main one: with it, even a useless proxy matches the checked rows alone.
    """

    def residualized(columns: Floats) -> Floats:
        residuals = projection.residuals(columns)
        return _standardised(residuals[:, ~projection.spans(columns, residuals)])

    proxy = _standardised(side_by_side(list(signals(design).values()), design.nobs))
    y, z = residualized(design.outcome.values), residualized(design.instruments.values)
    main, minor = [proxy, y], [design.controls.values[:, projection.kept]]
    (main if z.shape[1] <= _FEW_INSTRUMENTS else minor).append(z)
    minor.append(pairwise_products(proxy, np.hstack([y, z])))
    if design.fixed_effects:
        minor.append(proxy - projection.residuals(proxy))
    return np.hstack(main), _standardised(np.hstack(minor))


def _standardised(columns: Floats) -> Floats:
    """The columns that vary, with mean 0 and variance 1."""
    centred = columns - columns.mean(axis=0)
    spreads = lengths(centred, None)
    varies = spreads > ROUNDING * lengths(columns, None)
    return centred[:, varies] * (np.sqrt(len(columns)) / spreads[varies])


@dataclass(frozen=True)
class _Sample:
    """The checked rows, with weights that average 1."""

    x: Floats
    truth: Floats
    weights: Floats
    bunched: bool

    def bounded(self, predicted: Floats) -> Floats:
        """Predictions within [0, 1], unless the checks are bunched.

        Clipping leaves smaller misses, but ones that lean with the instrument. Over a cluster that
        is checked whole, that lean adds up and outweighs the gain.
        """
        return predicted if self.bunched else np.clip(predicted, 0, 1)

    def loss(self, predicted: Floats) -> float:
        return float(self.weights @ (self.truth - self.bounded(predicted)) ** 2)


class _Ridge:
    """A ridge regression, with what each fold adds to its coefficients."""

    def __init__(self, sample: _Sample, folds: Groups, penalties: Floats) -> None:
        root = np.sqrt(sample.weights)
        x, y = sample.x * root[:, None], sample.truth * root
        factor = cho_factor(x.T @ x + np.diag(penalties))[0]
        white = solve_triangular(factor, x.T, trans="T").T
        residuals = y - white @ (y @ white)
        added = np.empty((folds.count, x.shape[1]))
        sizes, order = np.bincount(folds.codes), np.argsort(folds.codes, kind="stable")
        for size in np.unique(sizes):
            rows = order[sizes[folds.codes[order]] == size].reshape(-1, size)
            added[sizes == size] = _added_by(white[rows], residuals[rows, None])
        self.coefficients = solve_triangular(factor, y @ white)
        self.added = solve_triangular(factor, added.T).T

    def predict(self, x: Floats, folds: Integers) -> Floats:
        """Predictions that leave out each row's fold, which is -1 if its unit has no check."""
        predicted, seen = x @ self.coefficients, folds >= 0
        predicted[seen] -= np.einsum("nk,nk->n", x[seen], self.added[folds[seen]])
        return predicted


def _added_by(x: Floats, residuals: Floats) -> Floats:
    """For a stack of folds, x′(I − xx′)⁻¹r = (I − x′x)⁻¹x′r, by the smaller of the two systems."""
    across, (size, width) = x.swapaxes(1, 2), x.shape[1:]
    if size <= width:
        return (across @ np.linalg.solve(np.eye(size) - x @ across, residuals))[..., 0]
    return np.linalg.solve(np.eye(width) - across @ x, across @ residuals)[..., 0]


def _with_group_means(
    predicted: Floats, groups: Groups, sample: _Sample, validation: ValidationSample
) -> Floats:
    """Add the shrunken mean error of the group's other units, if that predicts better.

    Where checks do not bunch, the other rows of a row's own cluster can serve as well.
    """
    units = validation.units if validation.bunched else None
    checked, (weights, errors) = validation.checked, np.zeros((2, len(predicted)))
    weights[checked], errors[checked] = sample.weights, sample.truth - predicted[checked]
    total, count = (among_others(each, groups, units) for each in (weights * errors, weights))
    candidates = (predicted + total / (count + each) for each in (np.inf, 100, 30, 10, 3))
    return min(candidates, key=lambda candidate: sample.loss(candidate[checked]))
