"""ImputedIV written out densely from its page of the manual, with other libraries' solvers."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import false_discovery_control, norm, rankdata, zscore
from sklearn.linear_model import LogisticRegression


class Reference(NamedTuple):
    estimate: float
    influence: np.ndarray
    probability: np.ndarray


def _score(values):
    return norm.ppf((rankdata(values) - 0.5) / len(values))


def _logit(x, y, penalties):
    """scikit-learn has one penalty for all, so each column is scaled by the root of its own."""
    scale = np.sqrt(penalties)
    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    return model.fit(x / scale, y).coef_[0] / scale


def _screened_logit(x, main, z, y, rows, penalties):
    """The predictors with the products that a first fit missed, their penalties, and the fit."""
    residuals = rows * (y - expit(x @ _logit(x[rows], y[rows], penalties)))
    factors = [np.ones(len(y)), *(np.clip(zscore(column), -3, 3) for column in main)]
    pairs = [a * b for a, b in combinations_with_replacement(factors, 2)]
    products = np.column_stack([*pairs, *(pair * (2 * z - 1) for pair in pairs)])
    scores = residuals @ products / np.sqrt(residuals**2 @ products**2)
    found = products[:, false_discovery_control(2 * norm.sf(np.abs(scores))) < 0.05]
    x, penalties = np.column_stack([x, *map(zscore, found.T)]), [*penalties, *[10] * found.shape[1]]
    return x, np.array(penalties), x @ _logit(x[rows], y[rows], np.array(penalties))


def reference(data, controls, effect, weights, predictors=(), odds=1.0):
    """With one instrument z, and one absorbed effect. ``odds`` tilts the rows with z̃ > 0."""
    y, z, d, w = (data[name].to_numpy(float) for name in ("y", "z", "d", weights))
    known, dummies = ~np.isnan(d), pd.get_dummies(data[effect]).to_numpy(float)
    exog = np.column_stack([dummies, data[controls]])

    def residual(values):
        root = np.sqrt(w)
        return values - exog @ np.linalg.lstsq(exog * root[:, None], values * root, rcond=None)[0]

    z_tilde, e = residual(z), residual(y)
    main = [z, z_tilde, e, y - e, _score(y), *data[controls].to_numpy().T, np.log(w)]
    for name in predictors:
        main += [data[name].fillna(data[name].mean()).to_numpy(), data[name].isna().to_numpy(float)]
    scores = [_score(column) for column in (e, *data[controls].to_numpy().T)]
    minor = [zscore(z) * zscore(column) for column in main]
    minor += [e**2, *scores, *(score**2 for score in (_score(y), *scores))]
    factors = main
    if dummies.sum(axis=0).mean() >= 60:
        dummies = np.hstack([dummies * z[:, None], dummies * (1 - z[:, None])])
    if dummies.sum(axis=0).mean() < 30:
        others = dummies @ dummies.T - np.eye(len(y))
        main, dummies = [*main, others @ known / others.sum(axis=1)], dummies[:, :0]
    x = np.column_stack([np.ones(len(y)), *map(zscore, main + minor), dummies])
    intercept = 0.1 if dummies.size else 1e-7
    penalties = np.repeat([intercept, 0.1, 10, 4], [1, len(main), len(minor), dummies.shape[1]])

    every, d = np.ones(len(y), dtype=bool), np.nan_to_num(d)
    probability = expit(_screened_logit(x, factors, z, known, every, penalties)[2])
    pi = np.maximum(probability, 0.02)
    x, penalties, index = _screened_logit(x, factors, z, d, known, penalties)
    variance = known * expit(index) * expit(-index)
    inverse = np.linalg.inv(x.T @ (x * variance[:, None]) + np.diag(penalties))
    h = np.einsum("ij,jk,ik->i", x, inverse, x)
    m = expit(index - known * (d - expit(index)) * h / (1 - variance * h))

    omega = np.where(z_tilde > 0, odds, 1 / odds)
    q = omega * m + 1 - m
    filled = np.where(known, d + (1 - pi) / pi * omega / q**2 * (d - m), omega * m / q)
    first_stage = w * z_tilde @ filled
    estimate = w * z_tilde @ y / first_stage
    a = (w * z_tilde * (1 - known / pi) * m * (1 - m) * omega / q**2) @ x
    added = known * (d - m) * (x @ inverse @ a)
    scores = w * z_tilde * residual(y - estimate * filled) - estimate * (added - added.mean())
    return Reference(estimate, scores / first_stage, probability)
