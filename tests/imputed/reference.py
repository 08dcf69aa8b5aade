"""ImputedIV written out densely from its page of the manual, with other libraries' solvers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm, rankdata, zscore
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
    if dummies.sum(axis=0).mean() < 30:
        others = dummies @ dummies.T - np.eye(len(y))
        main, dummies = [*main, others @ known / others.sum(axis=1)], dummies[:, :0]
    x = np.column_stack([np.ones(len(y)), *map(zscore, main + minor), dummies])
    intercept = 0.1 if dummies.size else 1e-7
    penalties = np.repeat([intercept, 0.1, 10, 4], [1, len(main), len(minor), dummies.shape[1]])

    probability = expit(x @ _logit(x, known, penalties))
    pi = np.maximum(probability, 0.02)
    index, d = x @ _logit(x[known], d[known], penalties), np.nan_to_num(d)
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
