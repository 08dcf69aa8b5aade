"""When the estimate or its usual interval should not be believed, and what to do about it."""

import numpy as np

from mrlate._errors import counted
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.iv._subsample import Subsample
from mrlate.validated import _probabilities
from mrlate.validated._estimator import ValidatedEstimator, ValidatedFit
from mrlate.validated._noise import Noise
from mrlate.validated._validation import proxies

FEW = 5  # Checks, in the rows with the tiniest probabilities.
FEW_DF = 20
FEW_MISSES = 5  # The variance must amount to that of so many mistakes.
_REPORT_THE_SET = "Report anderson_rubin_set(), which allows for that, or check more"


def run_checks(estimator: ValidatedEstimator, fit: ValidatedFit) -> list[WarningText]:
    """Every warning."""
    first_stage, validation = estimator.first_stage, estimator.subsample
    found = [_tiny_probabilities(validation)]
    test = _probabilities.checking_test(first_stage.data, validation)
    if test.pval < _probabilities.SIZE:
        found.append(WarningText("checks-not-random", AssumptionWarning, test.advice))
    for name, values in proxies(first_stage.design).items():
        found.append(_flawless(name, values, first_stage.design.treatment.values[:, 0]))
    weak = estimator.weak_instrument(fit, "If few checks are the cause, check more rows.")
    found.append(weak or _fragile(estimator, fit))
    found.append(estimator.unequal_variances(fit))
    return [warning for warning in found if warning]


def _tiny_probabilities(validation: Subsample) -> WarningText | None:
    """The rarest few checks, as expected or as they fell, carry most of the noise."""
    order = np.argsort(validation.probability)
    probability, checked = validation.probability[order], validation.known[order]
    for checks in (probability, checked):
        noise = checks * (1 - probability) / probability**2
        rarest = (np.cumsum(checks) <= FEW) & (probability < probability[checked].mean() / 5)
        if noise @ rarest > noise.sum() / 2:
            text = (
                f"A few tiny probabilities dominate: {noise @ rarest / noise.sum():.0%} of the "
                f"noise from checking rests on {FEW} checks or fewer, with probabilities down to "
                f"{probability[rarest & (checks > 0)].min():.2g}. The estimate is erratic, and its "
                "intervals may be too narrow. Check more such rows, or leave them all out of the "
                "data and report the effect for the rest."
            )
            return WarningText("tiny-probabilities", InferenceWarning, text)
    return None


def _flawless(name: str, proxy: Floats, truth: Floats) -> WarningText | None:
    """A proxy that was overwritten by the checks hides its errors in the other rows."""
    has_proxy, checked = ~np.isnan(proxy), ~np.isnan(truth)
    both = has_proxy & checked
    if not (both.any() and (has_proxy & ~checked).any() and (proxy == truth)[both].all()):
        return None
    text = (
        f"The proxy {name!r} is right in all {counted(int(both.sum()), 'checked row')}. If it was "
        "corrected by the checks, or trained on them, its errors elsewhere go uncorrected. Use the "
        "predictions from before the checks."
    )
    return WarningText("flawless-proxy", AssumptionWarning, text)


def _fragile(estimator: ValidatedEstimator, fit: ValidatedFit) -> WarningText | None:
    """Why the Wald interval may fail where the Anderson-Rubin set does not."""
    noise = Noise.of(estimator.subsample, estimator.pulls, estimator.prediction_errors)
    variance = fit.effect.cov.item()
    if noise.df(variance) < FEW_DF:
        units = "clusters" if fit.cov_estimator.clusters else "rows"
        more = "clusters" if estimator.subsample.bunched else "rows"
        text = (
            f"Much of the error comes from the checks, which amount to only {noise.units:.0f} "
            f"{units}, so the interval may be too narrow. {_REPORT_THE_SET} {more}."
        )
    elif FEW_MISSES * noise.one_miss > variance:
        text = (
            "The checked rows were predicted so well that one more mistake among them would move "
            f"the estimate by {np.sqrt(noise.one_miss / variance):.1f} standard errors, so the "
            f"interval may be too narrow. {_REPORT_THE_SET} rows."
        )
    else:
        return None
    return WarningText("few-checks", InferenceWarning, text)
