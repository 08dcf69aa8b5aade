"""Bounds on the LATE: if the known answers may be wrong, and if they are right."""

from dataclasses import replace
from operator import attrgetter

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate.base._findings import WORST_CASE, Bounds
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._bounds import worst_case_assumptions
from mrlate.iv._first_stage import IVBlock
from mrlate.late._equations import LateFirstStage, products
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._residualize import Values

# Bounds on the LATE when the reports of treatment may be wrong (the paper's section 4.1).
#
# The ITT is the LATE times the share of compliers. That share is at most 1, and at least the total
# variation distance TV between the distributions of (Y, reports) at the two values of Z (Ura 2018).

BINS = 3
_SIMULATIONS = 20_000


# Where `coefficients` has the effect of switching Z on each column.
_TA, _TB, _Y_TA, _Y_TB, _Y = range(5)
_CELLS = slice(5, None)


def coefficients(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator, bins: int, by_report: bool
) -> Estimate:
    """The effect of switching Z on Ta, Tb, Y·Ta, Y·Tb, Y and each cell's indicator.

    If Z may move the reports by itself, the cells must not be cut ``by_report``.
    """
    design = first_stage.design
    if not first_stage.data.has_every_outcome:
        raise InputError(
            'bounds() needs the outcome in every row. Refit without missing_outcome="keep".'
        )
    if len(design.instruments) > 1 or not first_stage.z_range.is_binary[0]:
        raise InputError(
            "The misreporting bounds need one instrument with two values, since they rest on the "
            f"share of compliers; this model has {', '.join(design.instruments.names)}. If the "
            "known answers are right, use the exclusion bounds, bounds(misreporting=False). "
            "Otherwise refit with one binary instrument, such as I(z > 0)."
        )
    cell, size = _cells(first_stage, bins, by_report)
    counts = first_stage.rows.total(lambda block: np.bincount(cell(block), minlength=size))
    present = np.flatnonzero(counts)

    def columns(block: IVBlock) -> dict[str, Floats]:
        return {**products()(block), "cells": cell(block)[:, None] == present}

    equation = Equation(("ta", "tb", "y_ta", "y_tb", "y", "cells"), "z", "z")
    system = LinearSystem(first_stage.residualized.joined(columns), [equation])
    joint = estimate_coefficients(system, cov_estimator, design.absorbed_parameters)
    return joint.combined(np.eye(len(joint.values)) * _switch(first_stage))


def identified_set(joint: Estimate, nondifferential: bool) -> tuple[float, float]:
    """The estimated ends; NaN if Corollary 3's set misses Ura's."""
    values = joint.values[None]
    lower, upper = _ura(values, np.abs(values[:, _CELLS]).sum(axis=1) / 2)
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
    cells = joint.values[_CELLS]
    clear = np.abs(cells) > np.sqrt(np.log(nobs)) * joint.std_errors[_CELLS]
    overstated = np.where(clear, np.sign(cells) * errors[:, _CELLS], np.abs(errors[:, _CELLS]))
    plausible = joint.values - errors
    sets = [_ura(plausible, (np.abs(cells) - overstated).sum(axis=1) / 2)]
    if nondifferential:
        sets.append(_corollary(plausible))
    tail = (1 - level) / 2 / len(sets)
    return _ordered(
        max(float(np.quantile(lower, tail, method="lower")) for lower, _ in sets),
        min(float(np.quantile(upper, 1 - tail, method="higher")) for _, upper in sets),
    )


def assumptions(design: Design, nondifferential: bool, doubt: str) -> tuple[str, ...]:
    """What the bounds rest on, if a check gives a reason to ``doubt`` the reports or not."""
    found = [
        "The instrument is as good as random, moves no one away from treatment, and affects the "
        f"outcome{'' if doubt else ' and the reports'} only through the true treatment.",
        "The reports tell which way the instrument moves the true treatment.",
    ]
    if design.controls or design.fixed_effects:
        found.append("The instrument's probability is linear in the controls and effects.")
    if nondifferential:
        found.append(
            "Among compliers, misreporting is unrelated to the outcome, and each report is more "
            "likely when it is true, so the LATE lies between 0 and MR-LATE (Corollary 3)."
        )
    elif doubt:
        found.append(f"The tighter bounds that use the reports may be false here: {doubt}.")
    else:
        found.append("Nothing else: misreporting may depend on the outcome.")
    return tuple(found)


def _switch(first_stage: LateFirstStage) -> float:
    """The distance between the instrument's two values."""
    return (first_stage.z_range.high - first_stage.z_range.low).item()


def _cells(first_stage: LateFirstStage, bins: int, by_report: bool) -> tuple[Values, int]:
    """Number each row's cell of bin and state. Ties stay together; few values have a bin each."""
    edges = first_stage.data.few_values(attrgetter("y"), bins)
    if edges is None:
        edges = first_stage.rows.quantiles([attrgetter("y")], np.arange(1, bins + 1) / bins)[0]
    edges = np.minimum(edges[:-1], np.nextafter(edges[-1], -np.inf))

    def cell(block: IVBlock) -> Floats:
        above = sum((block.y > edge for edge in edges), np.zeros(len(block), np.intp))
        return 3 * above + by_report * (1 + block.ta.view(np.int8) - block.tb.view(np.int8))

    return cell, 3 * len(edges) + 3


def _ura(values: Floats, distance: Floats) -> tuple[Floats, Floats]:
    """The ends (draws,), for rows of `coefficients` and their total variation distances."""
    itt = values[:, _Y] * np.where(values[:, _TA] >= values[:, _TB], 1, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        outer = np.where(itt == 0, 0, itt / np.where(distance > 0, np.minimum(distance, 1), 0))
    return np.minimum(itt, outer), np.maximum(itt, outer)


def _corollary(values: Floats) -> tuple[Floats, Floats]:
    effect = values[:, _Y_TA] / values[:, _TA] - values[:, _Y_TB] / values[:, _TB]
    return np.minimum(effect, 0), np.maximum(effect, 0)


def _ordered(lower: float, upper: float) -> tuple[float, float]:
    touching = lower <= upper or np.isclose(lower, upper, rtol=1e-9, atol=0)
    return (float(min(lower, upper)), float(upper)) if touching else (np.nan, np.nan)


# Bounds on the LATE when the known answers are right, and only the unknown ones are in doubt.
#
# If the instrument affects being known only through the treatment, and moves no one away from it,
# the true first stage is at least that of Ta, and at least that of 1 − Tb.


def bounds(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator, level: float, doubt: str
) -> Bounds:
    """The exclusion bounds or, given a reason to ``doubt`` them, the worst-case bounds."""
    if not first_stage.data.has_every_outcome:
        raise InputError(
            'bounds() needs the outcome in every row. Refit without missing_outcome="keep".'
        )
    fillings = first_stage.filled_in
    right, valid = worst_case_assumptions(fillings.direction, bool(first_stage.design.judges))
    if doubt:
        assumptions = (
            right,
            valid,
            f"The tighter exclusion bounds may be false here: {doubt}.",
        )
    else:
        assumptions = (
            "The known answers are right.",
            valid,
            "The instrument is as good as random, with a mean linear in the controls and effects. "
            "It moves no one against that direction, and affects being known only through the "
            "treatment.",
        )
    least = fillings.least if doubt else fillings.by_exclusion
    (effects,) = fillings.between([(least, fillings.greatest)], cov_estimator)
    found = effects.as_bounds(first_stage.design.treatment.names[0], level, assumptions)
    if doubt:
        return found
    worst_case = fillings.ends(fillings.least, fillings.greatest)
    rows = {found.name: effects.ends, WORST_CASE: worst_case}
    table = pd.DataFrame(rows, index=["lower", "upper"]).T
    return replace(found, table=table, kind="Exclusion bounds")
