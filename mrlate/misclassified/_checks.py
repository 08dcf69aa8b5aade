"""When the estimates of MisclassifiedIV should not be believed, and what remains valid."""

import numpy as np

from mrlate._errors import counted
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, OmissionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._statistics import score_pvalue
from mrlate.iv._estimator import IVFit
from mrlate.iv._strength import weak_instrument
from mrlate.linear._groups import Groups
from mrlate.misclassified import _rates
from mrlate.misclassified._cells import Cells
from mrlate.misclassified._equalities import EFFECT, RATES
from mrlate.misclassified._iv import IV

SIZE = 0.005  # Of the tests behind the warnings.
FEW_ROWS = 30
FEW_VALUES = 10
HEAPED = 0.1  # The share of the rows at one end of the outcome's range.
_NORMAL_DECILES = 2.563  # From the first to the ninth, in standard deviations.
MANY_CONTROLS = 0.05  # Above this share of the rows, each row's own error leaks into x′φ̂.

EMPTY = WarningText(
    "empty-region",
    AssumptionWarning,
    "The confidence region for the rates is empty, and so is the robust interval. That is evidence "
    "against the model: its restriction on the rates, or what identifies them. "
    "identify='bounds' with rates='free' assumes least.",
)
CONTRADICTED = WarningText(
    "rates-contradicted",
    AssumptionWarning,
    "The data contradict the known rates, so nothing that rests on them can be trusted. Check "
    "that they apply to this sample. identify='bounds' with rates='free' assumes least.",
)
REJECTED = WarningText(
    "rates-rejected",
    AssumptionWarning,
    "The test rejects the known rates. Either they do not apply to this sample, or what identify= "
    "assumes is false. Refit with identify='bounds' to test them without that assumption.",
)


def about_higher_moments(iv: IV, cov_estimator: CovarianceEstimator) -> list[WarningText]:
    """Why the instrument cannot be expected to leave the error's higher moments unchanged."""
    reasons = [
        _bounded_outcome(iv),
        _nonlinear_instrument(iv, cov_estimator),
        _varying_effect(iv, cov_estimator),
    ]
    if not any(reasons):
        return []
    return [
        WarningText(
            "higher-moments",
            AssumptionWarning,
            f"identify='moments' cannot be expected to hold. {' '.join(filter(None, reasons))} The "
            "GMM estimates and the robust interval may then be far off. IV's test of no effect and "
            "bounds() remain valid: refit with identify='bounds'.",
        )
    ]


def _bounded_outcome(iv: IV) -> str:
    """The spread of a count, or of an outcome near a limit, moves with its mean."""
    y, weights = iv.design.outcome.values[:, 0], iv.normalised_weights
    lowest = y.min()
    consequence = "so a treatment that moves its mean moves its spread too."
    if lowest >= 0 and (y == np.rint(y)).all() and _is_like_a_count(iv):
        return f"The outcome looks like a count, {consequence}"
    for name, end in {"lowest": lowest, "highest": y.max()}.items():
        heaped = weights @ (y == end)
        if heaped > HEAPED and np.count_nonzero(y == end) > 5:
            return f"The outcome is at its {name} value in {heaped:.0%} of the rows, {consequence}"
    if len(np.unique(y[:1000])) <= FEW_VALUES:  # The first rows spare most outcomes a full sort.
        count = len(np.unique(y))
        if count <= FEW_VALUES:
            return f"The outcome takes only {count} values, {consequence}"
    return ""


def _is_like_a_count(iv: IV) -> bool:
    """Whether whole numbers from zero up lie near zero, or have a count's variance or skew."""
    y, weights = iv.design.outcome.values[:, 0], iv.normalised_weights
    centre = weights @ y
    if centre < min(3 * np.sqrt(weights @ (y - centre) ** 2), 100):
        return True
    if 2 / 3 < weights @ (iv.residual * iv.scale) ** 2 / centre < 3 / 2:
        return True
    # Wrong reports widen that residual. They are rare where the report and the instrument agree,
    # and quantiles pass over them there.
    sides = (iv.t == 1) & (iv.z > 0), (iv.t == 0) & (iv.z < 0)
    if min(map(np.count_nonzero, sides)) < FEW_ROWS:
        return False
    errors = iv.scale * np.concatenate([iv.y[rows] - iv.y[rows].mean() for rows in sides])
    variance = (np.ptp(np.quantile(errors, [0.1, 0.9])) / _NORMAL_DECILES) ** 2
    if 2 / 3 < variance / centre < 1.4:
        return True
    # An overdispersed count's skew is a small multiple of its coefficient of variation.
    variation = errors.std() / centre
    if centre > 1000 or y.min() > centre * np.exp(-2.5 * variation):  # As money, or adults' ages.
        return False
    least, most = max(variation, 0.25, 7 * np.sqrt(6 / len(errors))), 4 * variation
    cubed_spread = errors.std() ** 3
    return bool(least * cubed_spread < np.mean(errors**3) < most * cubed_spread)


def _nonlinear_instrument(iv: IV, cov_estimator: CovarianceEstimator) -> str:
    """The equalities need z's residual to be unrelated to every function of the controls."""
    if iv.n_params == 2:
        return ""
    controls = iv.design.controls.values[:, iv.residualizer.kept]
    controls = controls - iv.normalised_weights @ controls
    width = controls.shape[1]
    first, second = np.triu_indices(width) if width <= 4 else np.diag_indices(width)
    powers = iv.fitted_z()[:, None] ** [2, 3]
    for added in powers, controls[:, first] * controls[:, second]:
        scores = _residualized(iv, added) * (iv.normalised_weights * iv.z)[:, None]
        pvalue = score_pvalue(scores, cov_estimator)
        if pvalue < SIZE:
            return (
                f"The instrument's probability is not linear in the controls (p-value "
                f"{pvalue:.2g}), which matters if the errors' spread varies with them; adding "
                "their squares and products, or dummies for their cells, would mend that."
            )
    return ""


def _varying_effect(iv: IV, cov_estimator: CovarianceEstimator) -> str:
    """With one effect for everyone, z times each control is as valid an instrument as z."""
    if not iv.residualizer.rank:
        return ""
    weights = iv.normalised_weights
    added = _residualized(iv, iv.residualizer.basis() * iv.z[:, None])
    added -= np.outer(iv.z, (weights * iv.t) @ added / (weights @ (iv.z * iv.t)))
    pvalue = score_pvalue(added * (weights * iv.residual)[:, None], cov_estimator)
    if pvalue >= SIZE:
        return ""
    return f"The effect, or the rates, vary with the controls (p-value {pvalue:.2g})."


def _residualized(iv: IV, columns: Floats) -> Floats:
    """The residuals of some columns (nobs, m), less any of which nothing is left."""
    residuals = iv.residualizer.residuals(columns)
    return residuals[:, ~iv.residualizer.spans(columns, residuals)]


def about_estimates(
    values: Floats, cells: Cells, rates: _rates.Rates, moments_in_doubt: bool
) -> list[WarningText]:
    """Say if GMM's estimates, as `_equalities.solve` lists them, are absent or impossible."""
    advice = "Report the bounds and the robust interval, which do not rest on it."
    advice = "Report the bounds." if moments_in_doubt else advice
    if np.isnan(values[EFFECT]):
        return [
            WarningText(
                "no-gmm-estimate",
                OmissionWarning,
                "The GMM estimate does not exist: no rates solve the moment conditions, as is "
                f"common when the effect is small beside the noise. {advice}",
            )
        ]
    limits = cells.reported.min(), 1 - cells.reported.max()
    rows = zip(_rates.NAMES, values[RATES], limits, _rates.unknown(rates), strict=True)
    outside = [
        f"{name} is {rate:.3f}, outside [0, {limit:.3f}]"
        for name, rate, limit, estimated in rows
        if estimated and not -1e-9 <= rate <= limit + 1e-9
    ]
    if not outside:
        return []
    return [
        WarningText(
            "gmm-out-of-range",
            AssumptionWarning,
            f"The GMM estimate is out of range: {'; '.join(outside)}. {advice}",
        )
    ]


def about_the_instrument(iv: IV, fit: IVFit) -> list[WarningText]:
    """Say if it is weak."""
    advice = "Every interval here, the robust one too, needs a strong instrument."
    warning = weak_instrument(iv.first_stage, fit, advice, takes_judges=False)
    return [warning] if warning else []


def about_the_data(iv: IV, levels: Groups, higher_moments: bool) -> list[WarningText]:
    """Say if a few rows, or the controls' error, decide the rates."""
    warnings = []
    design, weights = iv.design, iv.normalised_weights
    fewest = (levels.sums(weights) ** 2 / levels.sums(weights**2)).min()
    if fewest < FEW_ROWS:
        warnings.append(
            WarningText(
                "thin-cell",
                InferenceWarning,
                f"One value of the instrument has only {counted(round(fewest), 'effective row')}. "
                "The bounds use the most extreme value, so they may be much too narrow, and the "
                "test of the rates may reject too often. Merge rare values with their neighbours.",
            )
        )
    largest = (weights * iv.y**2).max()
    if higher_moments and largest > max(0.2, 40 / design.nobs):
        warnings.append(
            WarningText(
                "dominant-row",
                AssumptionWarning,
                f"One row holds {largest:.0%} of the outcome's variance, and so decides its higher "
                "moments. Check it, or use identify='bounds'.",
            )
        )
    fitted = iv.residualizer.rank + sum(effect.width for effect in design.fixed_effects)
    if fitted > MANY_CONTROLS * design.nobs:
        warnings.append(
            WarningText(
                "many-controls",
                AssumptionWarning,
                f"The controls and effects use {fitted:,} coefficients for {design.nobs:,} rows. "
                "Their error distorts the outcome's distribution, from which the rates are "
                "learned, so only IV and bounds(nondifferential=False) can be trusted. Use fewer "
                "or coarser ones.",
            )
        )
    return warnings
