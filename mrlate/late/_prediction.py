"""The outcome's equation on new data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, stored_without
from mrlate._typing import Floats, Mask
from mrlate._warnings import OmissionWarning, WarningText, warn
from mrlate.data._design import Design
from mrlate.data._frame import Frame, split_columns
from mrlate.data._recipe import NewRows, Recipe
from mrlate.late._regression import Regression, regressors
from mrlate.late._stage import indicators
from mrlate.linear._blocks import Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._residualize import Residualizer


def predictions(
    regression: Regression, frame: Frame, scope: Mapping[str, Any]
) -> tuple[Floats, Mask]:
    """The prediction for each row that has its controls and effects, and which rows those are.

    The new rows join the sample with no weight, and so get the fit without moving it.
    """
    design, stage = regression.design, regression.stage
    fitted_controls = stage.rows.stacked(stage.controls)
    new = _recipe(design).read(frame, scope, design.fixed_effects)
    columns = new.controls.joined(new.modifiers)
    positions = [columns.names.index(name) for name in stage.sample.control_names]
    controls = np.vstack([fitted_controls, columns.values[:, positions]])
    treatment = np.vstack([design.treatment.values, new.treatment])
    treated, untreated = indicators(treatment)
    modifiers = np.vstack([design.modifiers.values, new.modifiers.values])
    effect = regressors(treated, modifiers - regression.centres) @ regression.effect
    known, added = treated != untreated, slice(design.nobs, None)
    weights, left = np.zeros((2, len(known)))
    weights[: design.nobs] = design.normalised_weights * known[: design.nobs]
    left[: design.nobs] = np.nan_to_num(design.outcome.values[:, 0] - stage.sample.centre)
    left -= effect
    fixed_effects = _joined(design, new)
    rows: Rows[Any] = Rows(len(known), weights, fixed_effects, width=controls.shape[1])
    residualizer = Residualizer(rows, lambda block: controls[block.rows])
    probe = _in_the_span(controls, rows.fixed_effects)
    residualized = residualizer.residualize(
        lambda block: {"left": left[block.rows], "probe": probe[block.rows]}
    )
    residual, unexplained = rows.stacked(residualized.values)[added].T
    undetermined = known[added] & (np.abs(unexplained) > 1e-5 * np.abs(probe).max())
    if undetermined.any():
        warn(
            WarningText(
                "undetermined-prediction",
                OmissionWarning,
                "The fit does not determine the prediction for "
                f"{counted(undetermined.sum(), 'row')}, which is NaN: no row of known treatment "
                "has that level, or that mix of levels and collinear controls. Predict with fewer "
                "terms.",
            )
        )
    fitted = stage.sample.centre + (effect + left)[added] - residual
    return np.where(known[added] & ~undetermined, fitted, np.nan), new.complete


def as_frame(design: Design, exog: Any, endog: Any) -> Frame:
    """The arrays of linearmodels' ``predict`` under the model's names, by name or by position."""
    formula = _recipe(design).formula
    factors = [factor for term in formula.controls + formula.treatment for factor in term]
    names = [factor.text for factor in factors]
    given = {"exog": exog, "endog": endog}
    columns = [c for k, v in given.items() if v is not None for c in split_columns(v, k)]
    named = {column.name: column for column in columns}
    by_name = named.keys() >= set(names)
    by_position = not formula.intercept and len(columns) == len(names)
    if (
        any(factor.is_code for factor in factors)
        or formula.fixed_effects
        or not (by_name or by_position)
    ):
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


def _joined(design: Design, new: NewRows) -> list[FixedEffect]:
    return [
        FixedEffect(
            Groups(
                old.groups.name, np.append(old.groups.codes, more.groups.codes), old.groups.count
            ),
            np.vstack([old.slopes, more.slopes]),
        )
        for old, more in zip(design.fixed_effects, new.fixed_effects, strict=True)
    ]


def _in_the_span(controls: Floats, fixed_effects: tuple[FixedEffect, ...]) -> Floats:
    """A combination of all controls and dummies. A row is determined if its part of that is."""
    random, spreads = np.random.default_rng(0), controls.std(axis=0)
    standard = (controls - controls.mean(axis=0)) / np.where(spreads > 0, spreads, np.inf)
    probe = standard @ random.uniform(1, 2, len(spreads))
    for effect in fixed_effects:
        for slope in (1, *effect.slopes.T):
            probe += random.standard_normal(effect.groups.count)[effect.groups.codes] * slope
    return probe
