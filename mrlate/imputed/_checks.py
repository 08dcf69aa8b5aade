"""The two designs in which ImputedIV is known to fail even if treatment is missing at random."""

import numpy as np

from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.imputed._estimator import ImputedEstimator, ImputedFit
from mrlate.iv._binary import are_small
from mrlate.iv._subsample import Subsample
from mrlate.linear._logit import RidgeLogit

RARELY_KNOWN = 0.05
_TOO_MUCH = 0.2  # Of the weight on one side of the instrument.
_CLEAR_Z = 3


def run_checks(estimator: ImputedEstimator, fit: ImputedFit) -> list[WarningText]:
    """Every warning."""
    found = [estimator.weak_instrument(fit, "Good predictors= of the treatment can help.")]
    if estimator.data.n_unknown:
        found += [_no_overlap(estimator), _response_in_groups(estimator)]
    return [warning for warning in found if warning]


def _no_overlap(estimator: ImputedEstimator) -> WarningText | None:
    weights = estimator.data.design.normalised_weights * estimator.instrument
    rare = estimator.probability < RARELY_KNOWN
    share = max(
        weights[side & rare].sum() / weights[side].sum() for side in (weights > 0, weights < 0)
    )
    if share <= _TOO_MUCH:
        return None
    return WarningText(
        "no-overlap",
        AssumptionWarning,
        f"Some kinds of row almost never have a known treatment: those with a chance under "
        f"{RARELY_KNOWN:.0%} make up {share:.0%} of one side of the instrument. Their treatment is "
        "guessed from rows unlike them, so the estimate may be biased. See plot('overlap'), and "
        "report bounds(), which need no such guess.",
    )


def _response_in_groups(estimator: ImputedEstimator) -> WarningText | None:
    """The test leaves the others' response out of the logit, which would absorb what it seeks."""
    design, known = estimator.data.design, estimator.subsample.known
    partitions = [each.groups for each in design.fixed_effects if are_small(each.groups, design)]
    if not partitions:
        return None
    probability = RidgeLogit(estimator.own_predictors, known, np.ones_like(known)).probability
    subsample = Subsample.of_rows(known, probability)
    for groups in partitions:
        if subsample.score_within(groups) > _CLEAR_Z:
            return WarningText(
                "response-in-groups",
                AssumptionWarning,
                f"Being known goes together within the groups of {groups.name!r}, which are too "
                "small for each to get its own chance of it. If they differ in compliance too, the "
                "estimate is biased. IV on the complete cases, in alternatives(), is valid if only "
                "the group decides who is known; bounds() are valid either way.",
            )
    return None
