"""When the estimates of MisclassifiedIV should not be believed, and what remains valid."""

from collections.abc import Iterator

import numpy as np

from mrlate._errors import counted
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._statistics import score_pvalue
from mrlate.iv._strength import weak_instrument
from mrlate.iv._two_stage import IVFit
from mrlate.linear._groups import Groups
from mrlate.misclassified._gmm import IV, is_binary

SIZE = 0.005  # Of the tests behind the warnings.
FEW_ROWS = 30
FEW_VALUES = 10
HEAPED = 0.1  # The share of the rows at one end of the outcome's range.
_NORMAL_DECILES = 2.563  # From the first to the ninth, in standard deviations.
MANY_CONTROLS = 0.05  # As a share of the rows.

EMPTY = WarningText(
    "empty-region",
    AssumptionWarning,
    "The test rejects all the rates that the model allows. That is evidence against what rates= or "
    "identify= assumes. The defaults assume least.",
)
CONTRADICTED = WarningText(
    "rates-contradicted",
    AssumptionWarning,
    "The data contradict the known rates, so nothing that rests on them can be trusted. Check "
    "that they apply to this sample.",
)


def doubts(iv: IV, cov_estimator: CovarianceEstimator) -> str:
    """Why the instrument cannot be expected to leave the higher moments unchanged; else empty."""
    reasons = [
        _bounded_outcome(iv),
        _dominant_row(iv),
        _nonlinear_instrument(iv, cov_estimator),
        _varying_effect(iv, cov_estimator),
    ]
    return " ".join(filter(None, reasons))


def about_higher_moments(reasons: str) -> WarningText:
    """The warning for a fit that assumes them, despite some `doubts`."""
    return WarningText(
        "higher-moments",
        AssumptionWarning,
        f"identify='moments' cannot be expected to hold. {reasons} The GMM estimates and the "
        "robust interval may then be far off. IV's test of no effect and bounds() remain valid, as "
        "does the interval of a fit that leaves identify= out.",
    )


def too_many_controls(iv: IV) -> str:
    """Why the outcome, net of the controls, cannot show the rates; else empty.

    With k coefficients, a share k/n of each row's own report leaks into x′φ̂, so the report seems to
    move the outcome. That must be small in itself, and beside sampling error, which is 1/√n.
    """
    design = iv.design
    fitted = iv.residualizer.rank + sum(effect.width for effect in design.fixed_effects)
    if fitted <= min(MANY_CONTROLS * design.nobs, 2 * np.sqrt(design.nobs)):
        return ""
    return (
        f"The controls and effects use {fitted:,} coefficients for {design.nobs:,} rows, and their "
        "error distorts the outcome's distribution."
    )


def _dominant_row(iv: IV) -> str:
    """One outlier decides the higher moments."""
    largest = (iv.normalised_weights * iv.y**2).max()
    if largest <= max(0.2, 40 / iv.design.nobs):
        return ""
    return f"One row holds {largest:.0%} of the outcome's variance: check it."


def _bounded_outcome(iv: IV) -> str:
    """The spread of a count, or of an outcome near a limit, moves with its mean."""
    y, weights = iv.design.outcome.values[:, 0], iv.normalised_weights
    lowest = y.min()
    consequence = "so a treatment that moves its mean moves its spread too."
    if is_binary(iv.design):
        return f"The outcome is binary, {consequence}"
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


def about_the_instrument(iv: IV, fit: IVFit) -> Iterator[WarningText]:
    advice = "Every interval here, the robust one too, needs a strong instrument."
    if warning := weak_instrument(iv.first_stage, fit, advice, takes_judges=False):
        yield warning


def about_the_data(iv: IV, levels: Groups, uses_outcome: bool) -> Iterator[WarningText]:
    """Say if a few rows, or the controls' error, decide the rates."""
    weights = iv.normalised_weights
    fewest = (levels.sums(weights) ** 2 / levels.sums(weights**2)).min()
    if fewest < FEW_ROWS:
        yield WarningText(
            "thin-cell",
            InferenceWarning,
            f"One value of the instrument has only {counted(round(fewest), 'effective row')}. "
            "The bounds use the most extreme value, so they may be much too narrow, and the "
            "test of the rates may reject too often. Merge rare values with their neighbours.",
        )
    if uses_outcome and (reason := too_many_controls(iv)):
        yield WarningText(
            "many-controls",
            AssumptionWarning,
            f"{reason} The rates are learned from that, so only IV and the bounds for any "
            "error can be trusted. A fit that leaves identify= out rests on those alone.",
        )
