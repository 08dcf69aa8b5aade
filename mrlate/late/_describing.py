"""Tables that describe the sample: who the compliers are, and whose treatment is unknown."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, plain, warn
from mrlate._typing import Floats
from mrlate.data import _doubts, _types
from mrlate.data._columns import Columns
from mrlate.data._design import Design
from mrlate.data._frame import Frame, split_columns
from mrlate.inference._inference import Inference
from mrlate.inference._linear import with_errors
from mrlate.late._equations import Equations, products
from mrlate.late._stage import Part, Stage, indicators

_MOST_ARMS = 10  # An instrument with more values is cut at its quantiles.
_HEADINGS = {
    "treated_std_error": "Std. err.",
    "untreated_std_error": "Std. err.",
    "pvalue": "p-value",
}
_COMPLIERS = (
    "Means among the compliers known to be treated, and known to be untreated. The p-value tests "
    "that the two are equal; they differ if it is below 0.05."
)
_ARMS = "Rows by their treatment, in each arm of the instrument."


def compliers(stage: Stage, inference: Inference, given: Any) -> pd.DataFrame:
    """λa and λb with each covariate as the outcome, beside its mean under the weights w·z̃²."""
    covariates = stage.sample.controls if given is None else _read(given, stage.design)
    if not covariates:
        raise InputError(
            "compliers() describes the controls, and this model has none. Pass the covariates, as "
            "in compliers(data[['age', 'male']])."
        )

    def sums(block: Part) -> tuple[Floats, float]:
        weights = block.w * np.square(stage.fitted(block) @ [1, -1])
        return weights @ covariates.values[block.rows], weights.sum()

    everyone = np.divide(*stage.rows.total(sums))
    system = Equations(stage, products(lambda block: covariates.values[block.rows] - everyone))
    joint = with_errors(system, inference, stage.design.absorbed_parameters)
    treated, untreated, gap = map(
        joint.combined, (system.treated, system.untreated, system.effects)
    )
    # With nothing unknown, a control's two means are one number, apart from rounding.
    can_differ = np.hypot(gap.values, gap.std_errors) > 1e-7 * covariates.values.std(axis=0)
    pvalues = np.where(can_differ, gap.pvalues, np.nan)
    table = {
        "everyone": everyone,
        "treated_compliers": treated.values + everyone,
        "treated_std_error": treated.std_errors,
        "untreated_compliers": untreated.values + everyone,
        "untreated_std_error": untreated.std_errors,
        "pvalue": pvalues,
        "differ": pvalues < 0.05,
    }
    return _for_print(pd.DataFrame(table, list(covariates.names)), _COMPLIERS)


def missingness(design: Design) -> pd.DataFrame:
    """The rows in each state, for each value of the instruments."""
    a, b = indicators(design.treatment.values)
    states = {"treated": a & ~b, "untreated": b & ~a, "unknown": ~a & ~b, "both": a & b}
    instruments = design.instruments
    parts = 4 if len(instruments) == 1 else 2
    arms = [
        _arms(*each, parts) for each in zip(instruments.values.T, instruments.names, strict=True)
    ]
    table = pd.DataFrame(states).groupby(arms, observed=True).sum()
    table["rows"] = table.sum(axis=1)
    table["share_unknown"] = table["unknown"] / table["rows"]
    return _for_print(table if table["both"].any() else table.drop(columns="both"), _ARMS)


def _for_print(table: pd.DataFrame, note: str) -> pd.DataFrame:
    """Add the headings and the note that `compare` prints."""
    headings = {name: _HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in table}
    table.attrs = {"labels": headings, "note": note}
    return table


def _arms(values: Floats, name: str, parts: int) -> pd.Series:
    column = pd.Series(values, name=name)
    if column.nunique() > _MOST_ARMS:
        return pd.qcut(column, parts, duplicates="drop")
    return column.map({value: plain(value) for value in column.unique()})


def _read(given: Any, design: Design) -> Columns:
    """The caller's covariates on the rows in use, matched as weights are."""
    if isinstance(given, str) or (isinstance(given, list) and all(map(np.isscalar, given))):
        raise InputError("Results do not hold the frame, so pass columns: compliers(data[names]).")
    rows, used = Frame(pd.DataFrame(index=design.sample.index)), design.sample.used
    labelled, found = isinstance(given, pd.Series | pd.DataFrame), {}
    for number, column in enumerate(split_columns(given, "covariates")):
        name = f"covariate {number}" if column.name is None else str(column.name)
        aligned = rows.aligned(column if labelled else column.array, name)
        values = _types.as_numbers(_types.tidy(aligned[used]), name)
        if gaps := int(np.isnan(values).sum()):
            raise InputError(
                f"{name!r} is missing in {counted(gaps, 'row')} of the fit. Fill it in, or fit "
                "the model on the rows that have it."
            )
        found[name] = _types.require_finite(values, name)
        for note in _doubts.about_numbers(values, name):
            warn(note)
    return Columns.stack(found, design.nobs)
