"""Read columns that are given as arguments, so that they take the same path as a formula's."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing
from mrlate._formula import Factor, Formula, Term
from mrlate.data._frame import Frame, split_columns


def from_arrays(dependent: Any, exog: Any, endog: Any, instruments: Any) -> tuple[Formula, Frame]:
    """Line the arguments up, by label where they have labels, and name their columns."""
    given = {"dependent": dependent, "exog": exog, "endog": endog, "instruments": instruments}
    if dependent is None:
        raise InputError("dependent is None. Pass the outcome, or use from_formula.")
    labelled = [value for value in given.values() if isinstance(value, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else split_columns(dependent, "dependent")[0].index
    rows = Frame(pd.DataFrame(index=index))
    data: dict[str, pd.Series] = {}
    terms: dict[str, list[Term]] = {argument: [] for argument in given}
    for argument, values in given.items():
        columns = [] if values is None else split_columns(values, argument)
        for number, column in enumerate(columns):
            default = argument if len(columns) == 1 else f"{argument}.{number}"
            name = column.name if isinstance(column.name, str) else default
            has_labels = isinstance(values, pd.Series | pd.DataFrame)
            column = rows.aligned(column if has_labels else column.array, argument)
            # Columns that share a name but differ, as `d` and `1 - d` do, are kept apart.
            while name in data and not column.equals(data[name]):
                name = f"{name}.{number}"
            data[name] = column
            terms[argument].append((Factor(name),))
    outcome = tuple(dict.fromkeys(terms["dependent"]))
    controls = tuple(dict.fromkeys(terms["exog"]))
    treatment = tuple(dict.fromkeys(terms["endog"]))
    excluded = tuple(dict.fromkeys(terms["instruments"]))
    block = f" + [{_sum(treatment)} ~ {_sum(excluded)}]" if treatment or excluded else ""
    text = f"{_sum(outcome)} ~ {_sum(controls)}{block}"
    formula = Formula(text, outcome, controls, treatment, excluded, intercept=False)
    frame = pd.DataFrame({name: column.array for name, column in data.items()}, index, copy=False)
    return formula, Frame(frame)


def _sum(terms: tuple[Term, ...]) -> str:
    """Single columns as a part of a formula."""
    return " + ".join(term[0].text for term in terms) or "1"


def named_columns(given: Any, frame: Frame, argument: str) -> dict[str, Any]:
    """One or several columns, each as a name in the frame or as values, under distinct names."""
    if isinstance(given, str | pd.Series):
        columns = [given]
    elif isinstance(given, list | tuple) and all(isinstance(c, str) or np.ndim(c) for c in given):
        columns = list(given)
    elif isinstance(given, pd.DataFrame):
        columns = split_columns(given, argument)
    else:
        columns = [pd.Index(column) for column in split_columns(given, argument)]  # By position.
    names = []
    for number, column in enumerate(columns, 1):
        name = frame.aligned(column, argument).name
        default = argument if len(columns) == 1 else f"{argument}_{number}"
        names.append(default if name is None else str(name))
    if len(set(names)) < len(names):
        raise InputError(f"In {argument}=, {listing(names)} need different names. List each once.")
    return dict(zip(names, columns, strict=True))
