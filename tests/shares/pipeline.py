"""From Engel curves to the band table, for the tests and the replications."""

import pandas as pd

from mrlate import ResourceShares, band_sensitivity

EFFECTS = "state:religion + cohort:religion + state[t, t2, t3, t4]"


def fit(formula, data, *, weights=None, expenditure="total", factors=None, **options):
    arguments = {"expenditure": expenditure, "distribution_factors": factors, "weights": weights}
    return ResourceShares.from_formula(formula, data, **arguments).fit(**options)


def true_params(spending):
    return pd.DataFrame(spending.attrs["params"]).unstack()


def bands(spending, health, widths, **options):
    shares = fit(spending.attrs["formula"], spending, cov_type="none")
    scored = health.assign(score=shares.predict(health)["w_women"])
    formula = f"bmi ~ [score ~ reform] | {EFFECTS}"
    return band_sensitivity(formula, scored, cutoff=0.5, bands=widths, **options)
