"""The method written plainly on statsmodels, as a check and as the benchmark's peer."""

import numpy as np
import statsmodels.api as sm
from linearmodels import IV2SLS
from scipy.optimize import minimize
from scipy.stats import norm


def by_statsmodels(y, t, x, thetas, paper=False):
    """The estimates of the ATE, in the order of ``params``: the defaults', or the paper's."""
    products = [] if paper else [(x - x.mean(axis=0)) * t[:, None]]
    x = sm.add_constant(x)
    h = x @ sm.Probit(t, x).fit(disp=False).params
    p, density = norm.cdf(h), norm.pdf(h)
    selection = [-(1 - t) * density / norm.sf(h), t * density / p]
    ols = sm.OLS(y, np.column_stack([x, t])).fit().params[-1]
    bvn, rho0, rho1 = sm.OLS(y, np.column_stack([x, *products, t, *selection])).fit().params[-3:]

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
    values = [ols, bvn, ipw, ipw - bias(h if paper else h[np.isfinite(distance)]).mean()]
    for theta in thetas:
        groups = (np.sort(distance[t == side]) for side in (0, 1))
        radius = max(group[int(np.ceil(theta * len(group) - 1e-9)) - 1] for group in groups)
        inside = distance <= radius + 1e-12
        effect = weighted(inside)
        values += [effect, effect - bias(norm.ppf(best) if paper else h[inside]).mean()]
    return np.array(values)


def extras(data, controls, excluded, estimand, interact):
    """KV, CF and BVN-EE from their textbook forms, and EE's bias at any propensity."""
    y, t, w = data[["y", "t", "w"]].to_numpy(float).T
    x, z = (sm.add_constant(data[c].to_numpy()) for c in (controls, controls + excluded))
    probit = sm.GLM(t, z, sm.families.Binomial(sm.families.links.Probit()), var_weights=w)
    gamma = probit.fit(tol=1e-13).params
    h = z @ gamma
    p, q = norm.cdf(h), norm.sf(h)
    target = w * {"ate": 1, "att": t, "atu": 1 - t}[estimand]
    centred = (x - np.average(x, 0, target))[:, 1 : None if interact else 1]
    modifiers = np.column_stack([np.ones(len(y)), centred])

    def regress(untreated, treated):
        columns = [modifiers * t[:, None], x, untreated * (1 - t[:, None]), treated * t[:, None]]
        found = sm.WLS(y, np.hstack(columns), w).fit().params
        return found[0], found[-6:-3], found[-3:]

    def index(parameters):
        return z @ parameters[: len(gamma)] / np.exp(z[:, 1:] @ parameters[len(gamma) :])

    def loss(parameters):
        return -np.average(norm.logcdf((2 * t - 1) * index(parameters)), weights=w)

    start = np.append(gamma, np.zeros(len(gamma) - 1))
    fitted = norm.cdf(index(minimize(loss, start, jac="3-point", options={"gtol": 1e-9}).x))
    kv = IV2SLS(y, x, modifiers * t[:, None], modifiers * fitted[:, None], weights=w).fit()

    powers_p, powers_q = (v[:, None] ** [1, 2, 3] for v in (p, q))
    cf, k0, k1 = regress(powers_p, powers_q)
    k0, k1 = powers_p @ k0, powers_q @ k1
    gains = {"ate": 0 * p, "att": k1 + k0 * q / p, "atu": -k0 - k1 * p / q}[estimand]

    def truncated_means(h):
        """Of u, u² − 1 and u³ − 3u, among the untreated and among the treated."""
        terms = np.column_stack([1 + 0 * h, -h, h**2 - 1]) * norm.pdf(h)[:, None]
        return -terms / norm.sf(h)[:, None], terms / norm.cdf(h)[:, None]

    below, above = truncated_means(h)
    ee, c0, c1 = regress(below, above)
    own = {"ate": 0 * above, "att": above, "atu": below}[estimand]

    def bias(propensity):
        below, above = truncated_means(norm.ppf(propensity))
        own = {"ate": 0 * above, "att": above, "atu": below}[estimand]
        return above @ c1 - below @ c0 - own @ (c1 - c0)

    return {
        "KV": kv.params.iloc[x.shape[1]],
        "CF": cf + np.average(gains, weights=target),
        "BVN-EE": ee + np.average(own @ (c1 - c0), weights=target),
    }, bias
