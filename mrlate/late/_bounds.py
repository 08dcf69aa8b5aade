"""Bounds on the LATE when the reports of treatment may be wrong (the paper's section 4.1).

The ITT is the LATE times the share of compliers. That share is at most 1, and at least the total
variation distance TV between the distributions of (Y, reports) at the two values of Z (Ura 2018).
"""

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._linear import with_errors
from mrlate.late._equations import products
from mrlate.late._stage import Column, Part, Stage
from mrlate.linear._iv import Equation, LinearSystem

BINS = 3
_SIMULATIONS = 20_000


def applies(stage: Stage) -> bool:
    """Whether there is one instrument with two values, and an outcome in every row."""
    return len(stage.design.instruments) == 1 and stage.sample.complete and stage.span[2][0]


def coefficients(stage: Stage, cov_estimator: CovarianceEstimator, bins: int) -> Estimate:
    """The effect of switching Z on Ta, Tb, Y·Ta, Y·Tb, Y and each cell's indicator."""
    design = stage.design
    if not stage.sample.complete:
        raise InputError(
            'bounds() needs the outcome in every row. Refit without missing_outcome="keep".'
        )
    if not applies(stage):
        raise InputError(
            "bounds() needs one instrument with two values, since it rests on the share of "
            f"compliers; this model has {', '.join(design.instruments.names)}. Refit with one "
            "binary instrument, such as I(z > 0)."
        )
    cell, size = _cells(stage, bins)
    present = np.flatnonzero(stage.rows.total(lambda b: np.bincount(cell(b), minlength=size)))
    residualized = stage.residualized.joined(
        lambda b: {**products()(b), "cells": cell(b)[:, None] == present}
    )
    system = LinearSystem(
        residualized, [Equation(("ta", "tb", "y_ta", "y_tb", "y", "cells"), "z", "z")]
    )
    joint = with_errors(system, cov_estimator, design.absorbed_parameters)
    return joint.combined(np.eye(len(joint.values)) * (stage.span[1] - stage.span[0]))


def quick_set(stage: Stage) -> tuple[float, float]:
    """The estimated ends of Ura's set, from one table of sums and without errors."""
    cell, size = _cells(stage, BINS)

    cells = stage.rows.total(lambda b: np.bincount(cell(b), b.w * stage.net_z(b)[:, 0], size))
    scale = (stage.span[1] - stage.span[0])[0] / stage.residualized.gram[3, 3]
    values = np.array([[*stage.coefficients[0], 0, 0, scale * stage.residualized.gram[2, 3]]])
    lower, upper = _ura(values, scale * np.abs(cells).sum(keepdims=True) / 2)
    return lower[0], upper[0]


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
        max(float(np.quantile(lower, tail, method="lower")) for lower, _ in sets),
        min(float(np.quantile(upper, 1 - tail, method="higher")) for _, upper in sets),
    )


def assumptions(design: Design, nondifferential: bool) -> tuple[str, ...]:
    """What the bounds rest on."""
    found = [
        "The instrument is as good as random, moves no one away from treatment, and affects the "
        "outcome and the reports only through the true treatment.",
        "The reports tell which way the instrument moves the true treatment.",
    ]
    if design.controls or design.fixed_effects:
        found.append("The instrument's probability is linear in the controls and effects.")
    if nondifferential:
        found.append(
            "Among compliers, misreporting is unrelated to the outcome, and each report is more "
            "likely when it is true, so the LATE lies between 0 and MR-LATE (Corollary 3)."
        )
    else:
        found.append("Nothing else: misreporting may depend on the outcome.")
    return tuple(found)


def _cells(stage: Stage, bins: int) -> tuple[Column, int]:
    """Number each row's cell of bin and state. Ties stay together; few values have a bin each."""
    edges = stage.sample.few_values(lambda block: block.y, bins)
    if edges is None:
        edges = stage.rows.quantiles([lambda block: block.y], np.arange(1, bins + 1) / bins)[0]
    edges = np.minimum(edges[:-1], np.nextafter(edges[-1], -np.inf))

    def cell(block: Part) -> Floats:
        above = sum((block.y > edge for edge in edges), np.zeros(len(block), np.intp))
        return 3 * above + (1 + block.ta.view(np.int8) - block.tb.view(np.int8))

    return cell, 3 * len(edges) + 3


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
