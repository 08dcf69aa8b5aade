"""Turn IV2SLS's array arguments into a formula and a frame, so that both ways share one path."""

from typing import Any

import pandas as pd

from mrlate._errors import InputError
from mrlate.data._frame import Frame, split_columns
from mrlate.formula._formulaic import Factor, Term
from mrlate.formula._grammar import Formula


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
    parts = {argument: tuple(dict.fromkeys(found)) for argument, found in terms.items()}
    y, x, d, z = (" + ".join(term[0].text for term in part) or "1" for part in parts.values())
    outcome, controls, treatment, excluded = parts.values()
    formula = Formula(
        f"{y} ~ {x} + [{d} ~ {z}]", outcome, controls, treatment, excluded, intercept=False
    )
    frame = pd.DataFrame({name: column.array for name, column in data.items()}, index, copy=False)
    return formula, Frame(frame)
