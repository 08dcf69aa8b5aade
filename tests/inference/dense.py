"""The small-sample errors and the joint test, word for word, with a dummy for every level."""

import numpy as np
import pandas as pd
from scipy import linalg, stats


class Dense:
    """2SLS of y on the columns x, with the instruments z. Neither has an intercept or dummies.

    `counted` are the effects whose levels enter the leverage; by default, all that are absorbed.
    """

    def __init__(self, y, x, z, w=None, effects=(), counted=None):
        self.w = w = np.ones(len(y)) if w is None else np.asarray(w, float)
        y, x, z = (np.asarray(each, float) for each in (y, x, z))
        self.counted = [dummies(each) for each in (effects if counted is None else counted)]
        self.has_effects = bool(effects)
        if effects:
            absorbed = np.hstack([dummies(each) for each in effects])
            y, x, z = (each - self._fit(each, absorbed) for each in (y, x, z))
        else:
            x, z = (np.column_stack([np.ones(len(y)), each]) for each in (x, z))
        fitted = self._fit(x, z)
        self.directions = fitted @ np.linalg.inv(fitted.T * w @ fitted)
        self.params = self.directions.T @ (w * y)
        self.residuals = y - x @ self.params
        self.basis = np.linalg.qr(fitted * np.sqrt(w)[:, None])[0] / np.sqrt(w)[:, None]

    def _fit(self, columns, on):
        root = np.sqrt(self.w)
        return on @ np.linalg.lstsq((on.T * root).T, (columns.T * root).T, rcond=1e-12)[0]

    def scores(self, v, clusters=None, influence=None):
        """The scaled scores √k·s/f of an estimate with the direction v, and its df."""
        w = self.w
        members = np.eye(len(v)) if clusters is None else dummies(clusters)
        s = members.T @ (w * v * self.residuals if influence is None else influence)
        b, gamma = members.T @ (w * v**2), members.T @ (w * v) ** 2
        root = np.sqrt(np.where(b > 1e-20 * b.sum(), b, np.inf))[:, None]
        p = (members.T * (w * v)) @ self.basis / root
        qs = [(members.T * (w * v)) @ each / np.sqrt(w @ each) / root for each in self.counted]
        f = np.prod([1 - (q**2).sum(axis=1) for q in qs], axis=0) - (p**2).sum(axis=1)
        alone = f < 0.01
        if b[alone].sum() > b.sum() / 10:
            return s * np.nan, np.nan
        f[alone] = 1
        k = b[~alone].sum() / (b / f)[~alone].sum()
        c, every = (gamma / f)[~alone], np.hstack([p, *qs])[~alone]
        pairs = np.outer(c / f[~alone], c / f[~alone]) * (every @ every.T) ** 2
        return np.sqrt(k) * s / f, max(1, c.sum() ** 2 / (c @ c + pairs.sum() - np.trace(pairs)))

    def errors(self, clusters=None):
        """The covariance of all coefficients, and each one's df."""
        scores, df = zip(*(self.scores(v, clusters) for v in self.directions.T), strict=True)
        return np.array(scores) @ np.array(scores).T, np.array(df)

    def joint_test(self, restrictions, clusters):
        """The p-value of R·β = 0, and η."""
        w, members, count = self.w, dummies(clusters), len(restrictions)
        v = self.directions @ restrictions.T
        rotation = np.diag(((w[:, None] * v) ** 2).sum(axis=0) ** -0.5)
        rotation = rotation @ np.linalg.inv(linalg.sqrtm((v @ rotation).T * w**2 @ (v @ rotation)))
        v, values = v @ rotation, rotation.T @ restrictions @ self.params
        shares = [v.T * (w**2 * rows) @ v for rows in members.T]
        levels = self.counted if self.has_effects else [np.ones((len(w), 1))]
        u = []
        for each in v.T:
            b, gamma = members.T @ (w * each**2), members.T @ (w * each) ** 2
            qs = [(members.T * (w * each)) @ one / np.sqrt(np.outer(b, w @ one)) for one in levels]
            free = np.prod([1 - (q**2).sum(axis=1) for q in qs], axis=0)
            u.append(np.sum(gamma * free) / gamma.sum())
        spread = sum(np.trace(each @ each) + np.trace(each) ** 2 for each in shares)
        eta = max(np.mean(u) * count * (count + 1) / spread, count)
        scores = np.array([self.scores(each, clusters)[0] for each in v.T])
        wald = values @ np.linalg.solve(scores @ scores.T, values)
        return stats.f.sf(wald * (eta - count + 1) / (eta * count), count, eta - count + 1), eta


def dummies(labels):
    return pd.get_dummies(np.asarray(labels)).to_numpy(float)
