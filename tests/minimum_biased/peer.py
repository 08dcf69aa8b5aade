"""The method written plainly on statsmodels, as a check and as the benchmark's peer."""

import numpy as np
import statsmodels.api as sm
from scipy.stats import norm


def by_statsmodels(y, t, x, thetas):
    """The estimates of the ATE, in the order of ``params``."""
    x = sm.add_constant(x)
    h = x @ sm.Probit(t, x).fit(disp=False).params
    p, density = norm.cdf(h), norm.pdf(h)
    selection = [-(1 - t) * density / norm.sf(h), t * density / p]
    ols = sm.OLS(y, np.column_stack([x, t])).fit().params[-1]
    bvn, rho0, rho1 = sm.OLS(y, np.column_stack([x, t, *selection])).fit().params[-3:]

    def bias(h):
        return (rho0 + norm.sf(h) * (rho1 - rho0)) * norm.pdf(h) / (norm.cdf(h) * norm.sf(h))

    def weighted(rows):
        treated, untreated = rows & (t == 1), rows & (t == 0)
        first = np.average(y[treated], weights=1 / p[treated])
        return first - np.average(y[untreated], weights=1 / (1 - p[untreated]))

    grid = np.linspace(-5, 5, 1000)
    best = np.clip(norm.cdf(grid[np.abs(bias(grid)).argmin()]), 0.02, 0.98)
    distance = np.where((p >= 0.02) & (p <= 0.98), np.abs(p - best), np.inf)
    ipw = weighted(np.isfinite(distance))
    values = [ols, bvn, ipw, ipw - bias(h).mean()]
    for theta in thetas:
        groups = (np.sort(distance[t == side]) for side in (0, 1))
        radius = max(group[int(np.ceil(theta * len(group) - 1e-9)) - 1] for group in groups)
        effect = weighted(distance <= radius + 1e-12)
        values += [effect, effect - bias(norm.ppf(best))]
    return np.array(values)
