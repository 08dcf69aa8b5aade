"""Bounds on the LATE when the reports of treatment may be wrong (the paper's section 4.1).

The ITT is the LATE times the share of compliers. That share is at most 1, and at least the total
variation distance TV between the distributions of (Y, reports) at the two values of Z (Ura 2018).
"""

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.late._equations import Workspace, indicators, products

_SIMULATIONS = 20_000


def coefficients(design: Design, inference: Inference, bins: int) -> Estimate:
    """The effect of switching Z on Ta, Tb, Y·Ta, Y·Tb, Y and each cell's indicator."""
    values = np.unique(design.instruments.values)
    if len(design.instruments) != 1 or len(values) != 2:
        raise InputError(
            "bounds() needs one instrument with two values, since it rests on the share of "
            f"compliers; this model has {', '.join(design.instruments.names)}. Refit with one "
            "binary instrument, such as I(z > 0)."
        )
    outcome = design.outcome.values
    treated, untreated = indicators(design)
    cells = 3 * _bin(outcome[:, 0], bins) + (treated.astype(int) - untreated + 1)
    dummies = (cells == cell for cell in np.unique(cells))
    space = Workspace.of(design, *products(design, outcome), outcome, *dummies)
    joint = space.estimate(space.on_instruments([0, 1, *space.extra]), inference)
    return joint.combined(np.eye(len(joint.values)) * (values[1] - values[0]))


def identified_set(joint: Estimate, nondifferential: bool) -> tuple[float, float]:
    """The estimated ends; NaN if Corollary 3's set misses Ura's."""
    values = joint.values[None]
    lower, upper = _ura(values, np.abs(values[:, 5:]).sum(axis=1) / 2)
    if nondifferential:
        at_least, at_most = _corollary(values)
        lower, upper = np.maximum(lower, at_least), np.minimum(upper, at_most)
    return _ordered(lower[0], upper[0])


def confidence_interval(
    joint: Estimate, nobs: int, level: float, nondifferential: bool
) -> tuple[float, float]:
    """An interval that covers the whole identified set, from simulated estimation errors.

    The sample TV is too large, because it takes each cell's sign from the data. Its error is at
    most half the sum of sign × error over the cells whose sign is clear, plus half the sum of
    |error| over the others, so that is what each simulation takes off.
    """
    random = np.random.default_rng(0)
    scale = np.where(joint.std_errors > 0, joint.std_errors, 1)
    roots, vectors = np.linalg.eigh(joint.cov / np.outer(scale, scale))
    # The symmetric root is unique, so the same data give the same interval in any row order.
    root = (vectors * np.sqrt(np.where(roots > 1e-10, roots, 0))) @ vectors.T
    errors = random.standard_normal((_SIMULATIONS, len(scale))) @ root * scale
    if np.isfinite(joint.df):
        errors /= np.sqrt(random.chisquare(joint.df, (_SIMULATIONS, 1)) / joint.df)
    cells = joint.values[5:]
    clear = np.abs(cells) > np.sqrt(np.log(nobs)) * joint.std_errors[5:]
    overstated = np.where(clear, np.sign(cells) * errors[:, 5:], np.abs(errors[:, 5:]))
    plausible = joint.values - errors
    sets = [_ura(plausible, (np.abs(cells) - overstated).sum(axis=1) / 2)]
    if nondifferential:
        sets.append(_corollary(plausible))
    tail = (1 - level) / 2 / len(sets)
    return _ordered(
        max(np.quantile(lower, tail, method="lower") for lower, _ in sets),
        min(np.quantile(upper, 1 - tail, method="higher") for _, upper in sets),
    )


def assumptions(design: Design, nondifferential: bool) -> tuple[str, ...]:
    """What the bounds rest on."""
    found = [
        "The instrument is as good as random, moves no one away from treatment, and affects the "
        "outcome and the reports only through the true treatment.",
        "The reports tell which way the instrument moves the true treatment.",
    ]
    if design.controls or design.effects:
        found.append("The instrument's probability is linear in the controls and effects.")
    if nondifferential:
        found.append(
            "Among compliers, misreporting is unrelated to the outcome, and each report is more "
            "likely when it is true, so the LATE lies between 0 and MR-LATE (Corollary 3)."
        )
    else:
        found.append("Nothing else: misreporting may depend on the outcome.")
    return tuple(found)


def _bin(outcome: Floats, bins: int) -> np.ndarray:
    """Quantile bins that keep ties together; each value by itself if there are few."""
    distinct = np.unique(outcome)
    edges = distinct if len(distinct) <= bins else np.quantile(outcome, np.arange(1, bins) / bins)
    return np.searchsorted(np.minimum(edges, distinct[-2]), outcome)


def _ura(values: Floats, distance: Floats) -> tuple[Floats, Floats]:
    itt = values[:, 4] * np.where(values[:, 0] >= values[:, 1], 1, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        outer = np.where(itt == 0, 0, itt / np.where(distance > 0, np.minimum(distance, 1), 0))
    return np.minimum(itt, outer), np.maximum(itt, outer)


def _corollary(values: Floats) -> tuple[Floats, Floats]:
    effect = values[:, 2] / values[:, 0] - values[:, 3] / values[:, 1]
    return np.minimum(effect, 0), np.maximum(effect, 0)


def _ordered(lower: float, upper: float) -> tuple[float, float]:
    touching = lower <= upper or np.isclose(lower, upper, rtol=1e-9, atol=0)
    return (float(min(lower, upper)), float(upper)) if touching else (np.nan, np.nan)
