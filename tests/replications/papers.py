"""The size of the two classical tests, and the family-wise error of adjusted p-values."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate import joint
from tests.helpers import fit
from tests.replications._tools import percent, repeat, show

OUTCOMES = 6
# The rows that are unknown, the number of clusters, and the options of the fit.
DESIGNS = {
    "Nothing unknown": (False, 0, {}),
    "Unknown rows": (True, 0, {}),
    "Unknown rows, weights": (True, 0, {"weights": "w"}),
    "Unknown rows, 100 clusters": (True, 100, {"clusters": "g"}),
    "Unknown rows, 40 clusters": (True, 40, {"clusters": "g"}),
    "Unknown rows, 12 clusters": (True, 12, {"clusters": "g"}),
    "Unknown rows, 21 clusters, wild": (True, 21, {"clusters": "g", "cov_type": "wild"}),
}


def trial(seed, unknown, clusters, confounding=0.0, leak=0.0, n=3000):
    """Three arms, assigned by cluster if there are any. The effect is 1, and nil on y1, y2, ...

    The treated are known with probability 0.6 and the untreated with 0.9. Those outcomes correlate
    at about 0.5, and each lacks a tenth of its rows. ``leak`` is the third arm's direct effect.
    """
    random = np.random.default_rng(seed)
    g = np.arange(n) % (clusters or n)
    arm, (x, s, u) = g % 3, random.standard_normal((3, n))
    d = random.uniform(size=n) < ndtr(-1.5 + 1.5 * (arm == 1) + 2.5 * (arm == 2) + s)
    known = random.uniform(size=n) < np.where(d, 0.6, 0.9) if unknown else True

    def error():
        return random.standard_normal(n) + 0.3 * random.standard_normal(n)[g]

    y = d + x + confounding * s + leak * (arm == 2) + (1 + 0.5 * d) * error()
    data = pd.DataFrame({"y": y, "x": x, "t": np.where(known, d, np.nan), "arm": arm, "g": g})
    common = s + error()
    for k in range(OUTCOMES):
        data[f"y{k}"] = np.where(
            u + random.standard_normal(n) > 1.8, np.nan, common + 1.4 * error()
        )
    return data.assign(w=random.uniform(0.2, 2, n))


def _fit(formula, data, seed, options):
    draws = {"reps": 399, "seed": seed} if "cov_type" in options else {}
    return fit(formula, data, checks=False, **options, **draws)


def _size_and_power(title, pvalue, reps):
    """``pvalue(fitted, wrong)`` is that of a test whose null is false if ``wrong`` is 1."""
    rows = []
    for name, (unknown, clusters, options) in DESIGNS.items():

        def experiment(seed, wrong=0, design=(unknown, clusters), options=options):
            def fitted(**faults):
                return _fit("y ~ x + [t ~ C(arm)]", trial(seed, *design, **faults), seed, options)

            return {"rejects": pvalue(fitted, wrong) < 0.05}

        size, power = repeat(experiment, reps), repeat(partial(experiment, wrong=1), reps // 10)
        rows.append({"Design": name, "Size": percent(size), "Power": percent(power)})
    show(f"{title} at 5% (%), {reps:,} replications and {reps // 10} for power", rows)


def papers_wu_hausman(reps=500):
    def pvalue(fitted, wrong):
        return fitted(confounding=0.5 * wrong).wu_hausman().pval

    _size_and_power("Rejections by wu_hausman()", pvalue, reps)


def papers_sargan(reps=300):
    def pvalue(fitted, wrong):
        return fitted(confounding=1, leak=wrong).sargan.pval

    _size_and_power("Rejections by sargan", pvalue, reps)


def papers_adjusted(reps=500):
    rows = []
    for name, (unknown, clusters, options) in DESIGNS.items():

        def experiment(seed, design=(unknown, clusters), options=options):
            data = trial(seed, *design, confounding=1)
            fits = {
                y: _fit(f"{y} ~ x + [t ~ arm]", data, seed, options) for y in data.filter(like="y")
            }
            results = joint(fits, seed=seed)
            return {
                "Not adjusted": results.pvalues.drop("y").min() < 0.05,
                "Adjusted": results.adjusted_pvalues.drop("y").min() < 0.05,
                "`wald_test` of two outcomes": results.wald_test("y0 = y1").pval < 0.05,
            }

        rows.append({"Design": name, **repeat(experiment, reps).apply(percent)})
    show(f"Any false rejection at 5% among {OUTCOMES} nil effects (%), {reps:,} replications", rows)


CASES = [papers_wu_hausman, papers_sargan, papers_adjusted]
