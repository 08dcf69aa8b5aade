"""What the proxies and the checked rows give when each is used alone."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mrlate._errors import MRLATEError
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._two_stage import TwoStage
from mrlate.validated._validation import ValidationSample, proxies


def alone(design: Design, options: Options) -> dict[str, tuple[Estimate, int]]:
    """IV on each proxy, and on the checked rows weighted by 1/π, with their numbers of rows."""
    found = {
        f"IV on {name}": _iv(design, values, options) for name, values in proxies(design).items()
    }
    weighted = replace(
        design, weights=design.normalised_weights / ValidationSample.of(design).probability
    )
    return found | {"IV on the checked rows": _iv(weighted, design.treatment.values[:, 0], options)}


def _iv(design: Design, treatment: Floats, options: Options) -> tuple[Estimate, int]:
    """2SLS on the rows that have this treatment; NaN on no rows if they cannot give it."""
    try:
        own = design.resampled(~np.isnan(treatment))
        iv = TwoStage(own, treatment[own.sample.used[design.sample.used]])
        cov_estimator = CovarianceEstimator.on(own, options)
        return iv.effect(iv.linear(cov_estimator), cov_estimator), own.nobs
    except MRLATEError:
        return Estimate(np.full(1, np.nan)), 0


def error_rates(design: Design, cov_estimator: CovarianceEstimator) -> pd.DataFrame:
    """Each proxy's mean distance from the truth among the untreated, and among the treated."""
    weights = design.normalised_weights * ValidationSample.of(design).inverse
    truth, rates = design.treatment.values[:, 0], {}
    for name, values in proxies(design).items():
        is_probability = np.nanmin(values) >= 0 and np.nanmax(values) <= 1
        for state, kind in enumerate(("false positive", "false negative")):
            rows = (truth == state) & ~np.isnan(values)
            rate = Estimate(np.full(1, np.nan))
            if is_probability and rows.any():
                wrong = np.where(rows, np.abs(values - state), 0)
                rate = _mean(wrong, weights * rows / (weights @ rows), cov_estimator)
            rates[name, kind] = rate.values[0], rate.std_errors[0], int(rows.sum())
    index = pd.MultiIndex.from_tuples(rates, names=["proxy", "rate"])
    return pd.DataFrame(list(rates.values()), index, ["estimate", "std_error", "checked"])


def _mean(values: Floats, shares: Floats, cov_estimator: CovarianceEstimator) -> Estimate:
    mean = np.array([shares @ values])
    if cov_estimator.kind == "none":
        return Estimate(mean)
    return cov_estimator.analytic.from_influence(mean, (shares * (values - mean))[:, None], 1)
