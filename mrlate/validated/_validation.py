"""The validation sample: which rows were checked, how they were drawn, and what they show."""

import numpy as np
import pandas as pd

from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._statistics import estimate_mean
from mrlate.iv._subsample import Subsample

PROBABILITY, PROXY = "probability", "proxy "  # Their roles among a design's extras.


def proxies(design: Design) -> dict[str, Floats]:
    """Each proxy under its name, with NaN in its gaps."""
    extras = design.extras.items()
    return {role.removeprefix(PROXY): values for role, values in extras if role != PROBABILITY}


def validation_sample(design: Design) -> Subsample:
    """The checked rows, with the probabilities that were given."""
    return Subsample.of(design, design.extras.get(PROBABILITY))


def error_rates(design: Design, cov_estimator: CovarianceEstimator) -> pd.DataFrame:
    """Each proxy's mean distance from the truth among the untreated, and among the treated."""
    weights = design.normalised_weights * validation_sample(design).inverse
    truth, rates = design.treatment.values[:, 0], {}
    for name, values in proxies(design).items():
        is_probability = np.nanmin(values) >= 0 and np.nanmax(values) <= 1
        for state, kind in enumerate(("false positive", "false negative")):
            rows = (truth == state) & ~np.isnan(values)
            rate = Estimate(np.full(1, np.nan))
            if is_probability and rows.any():
                wrong = np.where(rows, np.abs(values - state), 0)
                rate = estimate_mean(wrong, weights * rows, cov_estimator)
            rates[name, kind] = rate.values[0], rate.std_errors[0], int(rows.sum())
    index = pd.MultiIndex.from_tuples(rates, names=["proxy", "rate"])
    return pd.DataFrame(list(rates.values()), index, ["estimate", "std_error", "checked"])
