"""What ``sensitivity()`` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate.report import _plots
from mrlate.report._tables import Fact, Rounded, Summarised, Table, implied_error, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = "Sensitivity to missing not at random"
_REMARKS = (
    "An unknown row's odds of treatment may be up to this many times higher, or lower, than those "
    "of a known row that looks the same. At 1 the treatment is missing at random, and in the worst "
    "case nothing is assumed.",
    "Missing treatment can change the effect's size. It cannot change the test of no effect in "
    "reduced_form, which needs no treatment.",
)


class OddsSensitivity(Summarised):
    """How far the effect can move if the treatment is not missing at random."""

    def __init__(self, table: pd.DataFrame, level: float, facts: list[Fact], outcome: str) -> None:
        self._table, self._level, self._facts, self._outcome = table, level, facts, outcome

    def tidy(self) -> pd.DataFrame:
        """The bounds ``lower`` and ``upper``, and ``conf_lower`` and ``conf_upper``, by odds."""
        return self._table.copy()

    def _summary_parts(self) -> tuple[Any, ...]:
        error = min(map(implied_error, self._table["conf_lower"], self._table["conf_upper"]))
        rows = [
            [_label(odds), *(Rounded.of(number(end, error), end) for end in ends)]
            for odds, *ends in self._table.itertuples()
        ]
        level = f"{100 * self._level:g}%"
        header = ["Odds", "Lower bound", "Upper bound", f"Lower {level}", f"Upper {level}"]
        return _TITLE, self._facts, [Table(header, [rows])], (), _REMARKS

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the bounds and their intervals against the odds.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        ax = _plots.axes(
            ax,
            xlabel="Odds ratio of treatment, unknown rows to like known ones",
            ylabel=f"Effect on {self._outcome}",
            title=_TITLE,
        )
        table = self._table.sort_index()
        _plots.zero_line(ax)
        _plots.ranges(ax, table, [_label(odds) for odds in table.index], self._level)
        return ax


def _label(odds: float) -> str:
    return "Worst case" if np.isinf(odds) else f"{odds:g}"
