"""When the estimate or its usual interval should not be believed, and what to do about it."""

import numpy as np

from mrlate._errors import counted
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.validated import _probabilities
from mrlate.validated._estimator import Corrected
from mrlate.validated._noise import Noise
from mrlate.validated._validation import ValidationSample, proxies

FEW = 5  # Checks, in the rows with the tiniest probabilities.
FEW_DF = 20
FEW_MISSES = 5  # The variance must amount to that of so many mistakes.
_REPORT_THE_SET = "Report anderson_rubin_set(), which allows for that, or check more"


def warnings(
    design: Design, solved: Corrected, linear: Estimate, cov_estimator: CovarianceEstimator
) -> list[WarningText]:
    """Every warning."""
    validation = solved.validation
    test = _probabilities.checking_test(design, solved.projection, validation)
    return [
        *[WarningText("checks-not-random", AssumptionWarning, test.advice)]
        * (test.pval < _probabilities.SIZE),
        *_tiny_probabilities(validation),
        *_flawless(design, validation),
        *_fragile(solved, linear, cov_estimator),
        *_unequal_variances(solved, linear, cov_estimator),
    ]


def _tiny_probabilities(validation: ValidationSample) -> list[WarningText]:
    """The rarest few checks, as expected or as they fell, carry most of the noise."""
    order = np.argsort(validation.probability)
    probability, typical = (
        validation.probability[order],
        validation.probability[validation.checked].mean(),
    )
    for checks in (probability, validation.checked[order]):
        noise = checks * (1 - probability) / probability**2
        rarest = (np.cumsum(checks) <= FEW) & (probability < typical / 5)
        if noise @ rarest > noise.sum() / 2:
            return [
                WarningText(
                    "tiny-probabilities",
                    InferenceWarning,
                    f"A few tiny probabilities dominate: {noise @ rarest / noise.sum():.0%} of the "
                    f"noise from checking rests on {FEW} checks or fewer, with probabilities down "
                    f"to {probability[rarest & (checks > 0)].min():.2g}. The estimate is erratic, "
                    "and its intervals may be too narrow. Check more such rows, or leave them all "
                    "out of the data and report the effect for the rest.",
                )
            ]
    return []


def _flawless(design: Design, validation: ValidationSample) -> list[WarningText]:
    """A proxy that was overwritten by the checks hides its errors in the other rows."""
    truth, warnings = design.treatment.values[:, 0], []
    for name, values in proxies(design).items():
        known = ~np.isnan(values)
        both = known & validation.checked
        if both.any() and (known & ~both).any() and (values[both] == truth[both]).all():
            warnings.append(
                WarningText(
                    "flawless-proxy",
                    AssumptionWarning,
                    f"The proxy {name!r} is right in all "
                    f"{counted(int(both.sum()), 'checked row')}. If it was corrected by the "
                    "checks, or trained on them, its errors elsewhere go uncorrected. Use the "
                    "predictions from before the checks.",
                )
            )
    return warnings


def _fragile(
    solved: Corrected, linear: Estimate, cov_estimator: CovarianceEstimator
) -> list[WarningText]:
    """Why the Wald interval may fail where the Anderson-Rubin set does not."""
    advice = "Report anderson_rubin_set(), which does not need a strong one."
    advice += "" if solved.validation.certain else " If few checks are the cause, check more rows."
    if weak := solved.weak_instrument(linear, cov_estimator, advice):
        return [weak]
    noise = Noise.of(solved.validation, solved.pulls, solved.misses)
    variance = linear[0].cov.item()
    if noise.df(variance) < FEW_DF:
        units = "clusters" if cov_estimator.clusters else "rows"
        more = "clusters" if solved.validation.bunched else "rows"
        return [
            WarningText(
                "few-checks",
                InferenceWarning,
                f"Much of the error comes from the checks, which amount to only {noise.units:.0f} "
                f"{units}, so the interval may be too narrow. {_REPORT_THE_SET} {more}.",
            )
        ]
    if FEW_MISSES * noise.one_miss > variance:
        return [
            WarningText(
                "few-mistakes",
                InferenceWarning,
                "The checked rows were predicted so well that one more mistake among them would "
                f"move the estimate by {np.sqrt(noise.one_miss / variance):.1f} standard errors, "
                f"so the interval may be too narrow. {_REPORT_THE_SET} rows.",
            )
        ]
    return []


def _unequal_variances(
    solved: Corrected, linear: Estimate, cov_estimator: CovarianceEstimator
) -> list[WarningText]:
    """The correction's variance varies with π and the proxy, even if the outcome's does not."""
    if cov_estimator.kind != "unadjusted" or solved.validation.certain:
        return []
    ratio = solved.linear(cov_estimator.analytic).std_errors[0] / linear.std_errors[0]
    if ratio < 1.1:
        return []
    return [
        WarningText(
            "unequal-variances",
            InferenceWarning,
            f"The robust standard error is {ratio:.1f} times the unadjusted one, which takes the "
            "corrected treatment to be as noisy in every row. Use cov_type='robust'.",
        )
    ]
