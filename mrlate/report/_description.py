"""All that a table or a plot knows about a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import pandas as pd

# The control arm's mean outcome, and the reduced form in the layout of ``tidy()``.
Experiment = tuple[float, pd.DataFrame]
ADJUSTED = "Adjusted p-value"  # The fact that `joint` adds.
WARNED = "†"  # Marks an estimate, and the sentence that explains it.
WARNED_NOTE = f"{WARNED} A weak instrument, or a warning that it may be wrong: see the summary."
ASSUMPTION = "Assumption"  # A fact that, if one fit has it, the others get from ``assumption``.


class ShownRange(NamedTuple):
    """A fit's worst case, or NaN if the model has none; and clauses that say when it holds."""

    lower: float
    upper: float
    conditions: tuple[str, ...]


@dataclass(frozen=True)
class Description:
    """One fit, from whichever library.

    Attributes
    ----------
    table : DataFrame
        In the layout of ``tidy()``, with flat names and the p-values that stars may use.
    treatment_effects : list of str
        The rows that are treatment effects, if that is known.
    facts : dict
        The rows at the foot of a table.
    experiment : callable
        Computes what only a table with a row for each fit shows, if the results have it.
    worst_case : callable
        Computes the range that complete data could have given, if any treatment is unknown.
    assumption : str
        What the estimator assumes of who is missing.
    warned : bool
        Whether the instrument is weak, or the fit warned that its estimate may be wrong.
    """

    outcome: str
    table: pd.DataFrame
    treatment_effects: list[str]
    facts: dict[str, str]
    experiment: Callable[[], Experiment | None] = lambda: None
    worst_case: Callable[[], ShownRange | None] = lambda: None
    assumption: str = ""
    warned: bool = False


@singledispatch
def describe(results: Any, level: float) -> Description | None:
    """The description that results give of themselves, if their class has registered one."""
    return None


@singledispatch
def fits_in(results: Any) -> Any:
    """The fits under their headings, if a class that holds several has registered them."""
    return results
