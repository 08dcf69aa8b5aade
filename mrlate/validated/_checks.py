"""When the estimate or its usual interval should not be believed, and what to do about it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from mrlate._errors import InputError, counted
from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, InferenceWarning, WarningText
from mrlate.base._findings import HypothesisTest
from mrlate.data._design import Design
from mrlate.iv._augmented import Subsample, with_gaps_filled
from mrlate.iv._first_stage import IVData
from mrlate.linear._residualize import Residualizer
from mrlate.linear._ridge import is_graded
from mrlate.validated._estimator import (
    PROBABILITY,
    Noise,
    ValidatedEstimator,
    ValidatedFit,
    proxies,
)

FEW = 5  # Checks, in the rows with the tiniest probabilities.
FEW_DF = 20
FEW_MISSES = 5  # The variance must amount to that of so many mistakes.
_REPORT_THE_SET = "Report anderson_rubin_set(), which allows for that, or check more"


def run_checks(estimator: ValidatedEstimator, fit: ValidatedFit) -> list[WarningText]:
    first_stage, validation = estimator.first_stage, estimator.subsample
    found = [_tiny_probabilities(validation)]
    test = checking_test(first_stage.data, validation)
    if test.pval < SIZE:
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


# Whether the checked rows look as if they were drawn with the probabilities that we were given.

SIZE = 0.005  # Of the test behind the warning.
PLAIN_Z, PLAIN_RATIO = 5, 1.25  # A count of checks is refused if it is off by both.
_BANDS = 5
_Named = tuple[str, Floats]


def require_possible(probability: Floats, checked: Mask) -> None:
    """Refuse what cannot be a row's probability of being checked."""
    absent = int(np.isnan(probability).sum())
    if absent:
        raise InputError(
            f"The probability is missing in {counted(absent, 'row')}. Every row needs its chance "
            "of being checked, whether or not it was."
        )
    outside = probability[(probability <= 0) | (probability > 1)]
    if outside.size:
        remedy = (
            "Give the chance itself, not a percentage or its inverse."
            if outside[0] > 1
            else "Nothing is known of rows that could not be checked: leave them out of the data."
        )
        raise InputError(
            f"The probability of being checked must be in (0, 1], but is outside in "
            f"{counted(outside.size, 'row')}, such as {outside[0]:g}. {remedy}"
        )
    missed = int(np.count_nonzero((probability == 1) & ~checked))
    if missed:
        raise InputError(
            f"The probability of being checked is 1 in {counted(missed, 'row')} whose treatment is "
            "missing. If some checks failed, give the chance of a successful one."
        )


def require_plausible(validation: Subsample) -> None:
    """Refuse probabilities that are plainly at odds with how many rows were checked."""
    for name, rows in _bands(validation.probability):
        expected = validation.probability @ rows
        found = np.count_nonzero(validation.known & rows)
        is_far = not expected / PLAIN_RATIO < found < expected * PLAIN_RATIO
        if is_far and abs(validation.score(rows.astype(float))) > PLAIN_Z:
            raise InputError(
                f"The probability is at odds with the rows that were checked: among {name} it "
                f"implies about {expected:,.0f} checks, and there are {found:,}. Correct it, and "
                "see that the treatment is missing in exactly the unchecked rows. If whole "
                "clusters were drawn, fit with clusters=."
            )


def checking_test(data: IVData, validation: Subsample) -> HypothesisTest:
    """Test that nothing observed predicts being checked, given its probability."""
    design = data.design
    given, scores = PROBABILITY in design.extras, {}
    if not validation.certain:
        for name, values in _observed(design, data.residualizer()):
            scores[name] = validation.score(values - values.mean()) if np.ptp(values) else np.nan
        for name, rows in _bands(validation.probability) if given else ():
            scores[f"the count among {name}"] = validation.score(rows.astype(float))
        for groups in (effect.groups for effect in design.fixed_effects):
            if not groups.is_nested_in(validation.units):  # Only bunching is a fault.
                scores[f"the group of {groups.name}"] = max(validation.score_within(groups), 0)
    z = pd.Series(scores, dtype=float).dropna().sort_values(key=abs, ascending=False)
    table = pd.DataFrame({"z": z, "pvalue": np.minimum(2 * special.ndtr(-abs(z)) * len(z), 1)})
    stat, pval = abs(table.iloc[0]) if len(table) else (np.nan, np.nan)
    null = "nothing observed predicts being checked" + ", given its probability" * given
    advice = "" if len(table) else "Every row is checked."
    if pval < SIZE:
        advice = (
            f"Being checked is predicted by {table.index[0]} (p-value {pval:.2g}), "
            + ("beyond what probability= says" if given else "so the rows' chances were not equal")
            + ". The estimate may be biased. Give each row's true chance as probability=; if whole "
            "groups were drawn, fit with them as clusters=. If nobody knows the chances, see "
            "MRLATE."
        )
    return HypothesisTest("Test of the checks", null, stat, pval, None, table, advice)


def _observed(design: Design, residualizer: Residualizer) -> Iterator[_Named]:
    outcome, name = design.outcome.values[:, 0], design.outcome.names[0]
    yield name, outcome
    residualized = residualizer.residuals(outcome)[:, 0]
    if residualizer.rank or design.fixed_effects:
        yield f"the residual of {name}", residualized
    yield f"the size of the residual of {name}", np.abs(residualized)
    for part in (design.instruments, design.controls):
        yield from zip(part.names, part.values.T, strict=True)
    predictors = with_gaps_filled(proxies(design))
    instruments = zip(design.instruments.names, design.instruments.values.T, strict=True)
    yield from _products([*predictors.items(), (name, residualized)], list(instruments))
    for name, values in predictors.items():
        yield name, values
        if is_graded(values):  # Doubtful cases attract.
            yield f"{name} being near its middle", -np.abs(values - np.median(values))
    if design.weights is not None:
        yield "the weight", design.weights


def _products(columns: list[_Named], partners: list[_Named]) -> Iterator[_Named]:
    """Each column times each later one and each partner: rows where two disagree attract checks."""
    for at, (name, values) in enumerate(columns, 1):
        centred = values - values.mean()
        for partner, other in columns[at:] + partners:
            yield f"{name} times {partner}", centred * (other - other.mean())


def _bands(probability: Floats) -> Iterator[tuple[str, Mask]]:
    """All rows, and then those of each probability or, if there are many, of each fifth."""
    yield "all rows", np.ones(len(probability), dtype=bool)
    tops = np.unique(probability)
    if len(tops) > 2 * _BANDS:
        fifths = np.arange(1, _BANDS + 1) / _BANDS
        tops = np.unique(np.quantile(probability, fifths, method="lower"))
    for bottom, top in zip([0, *tops], tops, strict=False) if len(tops) > 1 else ():
        rows = (probability > bottom) & (probability <= top)
        least = probability[rows].min()
        span = f"{top:.3g}" if least == top else f"{least:.3g} to {top:.3g}"
        yield f"the rows with a probability of {span}", rows
