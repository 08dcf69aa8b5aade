"""From Engel curves to the band table, for the tests and the replications."""

import numpy as np
import pandas as pd

from mrlate import MRLATE, ResourceShares, band_sensitivity

EFFECTS = "state:religion + cohort:religion + state[t, t2, t3, t4]"


def fit(formula, data, *, weights=None, expenditure="total", factors=None, **options):
    arguments = {"expenditure": expenditure, "distribution_factors": factors, "weights": weights}
    return ResourceShares.from_formula(formula, data, **arguments).fit(**options)


def true_params(spending):
    return pd.DataFrame(spending.attrs["params"]).unstack()


def scored(spending, health):
    shares = fit(spending.attrs["formula"], spending, cov_type="none")
    return health.assign(score=shares.predict(health)["w_women"])


def bands(spending, health, widths, **options):
    formula, options = f"bmi ~ [score ~ reform] | {EFFECTS}", {"checks": False, **options}
    return band_sensitivity(formula, scored(spending, health), cutoff=0.5, bands=widths, **options)


def with_drawn_cutoffs(health, spread, seed):
    """The effect if households' cutoffs lie around one half with the given spread."""
    cutoffs = np.random.default_rng([seed, 1]).normal(0.5, spread, len(health))
    data = health.assign(drawn=health["score"] >= cutoffs)
    return MRLATE.from_formula(f"bmi ~ [drawn ~ reform] | {EFFECTS}", data).fit(checks=False)
