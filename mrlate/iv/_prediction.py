"""The structural equation on new data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, stored_without
from mrlate._typing import Floats, Mask
from mrlate.data._coding import Recipe
from mrlate.data._design import Design
from mrlate.data._frame import Frame, split_columns
from mrlate.iv._structural import StructuralEquation
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._residualize import Residualizer


def predictions(
    equation: StructuralEquation, frame: Frame, scope: Mapping[str, Any]
) -> tuple[Floats, Mask]:
    """The prediction for each row that has its controls and effects, and which rows those are.

    The new rows join the sample with no weight, and so get the fit without moving it.
    """
    design, first_stage, data = equation.design, equation.first_stage, equation.first_stage.data
    old_controls = first_stage.rows.stacked(first_stage.controls)
    new = _recipe(design).read(frame, scope, design.fixed_effects)
    new_columns = new.controls.joined(new.modifiers)
    positions = [new_columns.names.index(name) for name in data.control_names]
    controls = np.vstack([old_controls, new_columns.values[:, positions]])
    treatment = np.vstack([design.treatment.values, new.treatment])
    modifiers = np.vstack([design.modifiers.values, new.modifiers.values])
    from_treatment = equation.regressors.columns(treatment, modifiers) @ equation.effect
    from_treatment = np.nan_to_num(from_treatment)
    known = equation.regressors.known(treatment)
    old, added = slice(design.nobs), slice(design.nobs, None)

    weights, outcome = np.zeros((2, len(known)))
    weights[old] = design.normalised_weights * known[old]
    outcome[old] = np.nan_to_num(design.outcome.values[:, 0] - data.y_mean)
    fixed_effects = [*map(_stacked, design.fixed_effects, new.fixed_effects)]
    residualizer = Residualizer.of_arrays(controls, weights, fixed_effects)
    probe = _in_the_span(controls, residualizer.rows.fixed_effects)
    residuals, unexplained = residualizer.residuals(outcome - from_treatment, probe)[added].T
    undetermined = known[added] & (np.abs(unexplained) > 1e-5 * np.abs(probe).max())
    # A new row's outcome is 0 here, so its residual is minus its fit.
    return np.where(known[added] & ~undetermined, data.y_mean - residuals, np.nan), new.complete


def is_new_data(design: Design, exog: Any) -> bool:
    """Whether the first argument of ``predict`` is a frame of a formula's variables."""
    return isinstance(exog, pd.DataFrame | Mapping) and _recipe(design).formula.intercept


def as_frame(design: Design, exog: Any, endog: Any) -> Frame:
    """The arrays of linearmodels' ``predict`` under the model's names, by name or by position."""
    formula = _recipe(design).formula
    factors = [factor for term in formula.controls + formula.treatment for factor in term]
    names = [factor.text for factor in factors]
    given = {"exog": exog, "endog": endog}
    columns = []
    for argument, values in given.items():
        columns += [] if values is None else split_columns(values, argument)
    named = {column.name: column for column in columns}
    by_name = named.keys() >= set(names)
    by_position = not formula.intercept and len(columns) == len(names)
    is_plain = not formula.fixed_effects and not any(factor.is_code for factor in factors)
    if not (is_plain and (by_name or by_position)):
        raise InputError(
            f"exog and endog must be the columns {names}. For a model from a formula, pass a frame "
            "of its variables: predict(data=frame)."
        )
    columns = [named[name] for name in names] if by_name else columns
    if len({len(column) for column in columns}) > 1:
        raise InputError("exog and endog must have the same number of rows.")
    rows = Frame(pd.DataFrame(index=columns[0].index))
    labelled = all(isinstance(v, pd.Series | pd.DataFrame | None) for v in given.values())
    aligned = (rows.aligned(column if labelled else column.array, "endog") for column in columns)
    data = {name: column.array for name, column in zip(names, aligned, strict=True)}
    return Frame(pd.DataFrame(data, rows.index))


def _recipe(design: Design) -> Recipe:
    if design.recipe is None:
        raise stored_without("the coding that new data need")
    return design.recipe


def _stacked(old: FixedEffect, new: FixedEffect) -> FixedEffect:
    """One fixed effect on the sample's rows and then the new ones."""
    groups = replace(old.groups, codes=np.append(old.groups.codes, new.groups.codes))
    return FixedEffect(groups, np.vstack([old.slopes, new.slopes]))


def _in_the_span(controls: Floats, fixed_effects: tuple[FixedEffect, ...]) -> Floats:
    """A combination (rows,) of all controls and dummies. A row is determined if its part is."""
    random, spreads = np.random.default_rng(0), controls.std(axis=0)
    standard = (controls - controls.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    probe = standard @ random.uniform(1, 2, len(spreads))
    for effect in fixed_effects:
        for slope in (1, *effect.slopes.T):
            probe += random.standard_normal(effect.groups.count)[effect.groups.codes] * slope
    return probe
