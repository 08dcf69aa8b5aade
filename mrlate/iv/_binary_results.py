"""What results show of a binary treatment that is known in only some rows."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from mrlate.base._removal import remembered
from mrlate.iv import _missingness
from mrlate.iv._filled import FIXED_LENIENCY, WorstCase
from mrlate.iv._results import IVResults
from mrlate.report._description import ShownRange
from mrlate.report._layout import Fact
from mrlate.report._numbers import interval_text, share


class BinaryResults(IVResults):
    """A base class for the results of a treatment that is 1, 0 or unknown."""

    @property
    @remembered
    def counts(self) -> pd.Series:
        """How many rows are ``treated``, ``untreated``, ``unknown``, and given as ``both``."""
        return pd.Series(self._counts, dtype=int, name="rows")

    def missingness(self, by: str | None = None) -> pd.DataFrame:
        """The rows that are treated, untreated and unknown, in each arm of the instrument.

        Parameters
        ----------
        by : str, optional
            An absorbed effect, such as the period, whose levels take the place of the arms.

        Returns
        -------
        DataFrame
            With ``treated``, ``untreated``, ``unknown``, ``both`` if any row is, ``rows`` and
            ``share_unknown``. The counts are not weighted. An instrument with over ten values is
            cut into quarters, or several into halves.
        """
        return _missingness.missingness(self._design, by)

    @property
    @abstractmethod
    def _counts(self) -> dict[str, int]:
        """The number of rows in each state."""

    @abstractmethod
    def _worst_case(self) -> WorstCase | None:
        """The range that complete data could have given, if the model has one."""

    def _shown_worst_case(self) -> ShownRange | None:
        if not self._n_unknown:
            return None
        lower, upper, direction = self._worst_case() or (np.nan, np.nan, "")
        conditions = []
        if np.isinf([lower, upper]).any():
            conditions.append(direction)
        if self._model._judges:
            conditions.append(FIXED_LENIENCY)
        return ShownRange(lower, upper, tuple(conditions))

    def _worst_case_remark(self) -> list[str]:
        """The summary's line, to the digits that the estimate's error justifies."""
        found = self._shown_worst_case()
        if found is None or np.isnan(found.lower):
            return []
        error = self._estimate.std_errors[0]
        shown = interval_text(found.lower, found.upper, error=error if np.isfinite(error) else None)
        if found.conditions:
            shown += f", if {' and '.join(found.conditions)}"
        text = f"If the known answers are right, complete data could have given {shown}."
        if not (self._is_doubted or found.lower <= self._estimate.values[0] <= found.upper):
            text += " The estimate can miss that range, as it has sampling error of its own."
        return [text]

    @property
    def _n_unknown(self) -> int:
        return self._counts["unknown"] + self._counts["both"]

    @property
    def _has_two_sides(self) -> bool:
        return self._n_unknown > 0

    def _facts(self) -> list[Fact]:
        labels = {"treated": "Treated", "untreated": "Untreated", "unknown": "Unknown"}
        if self._counts["both"]:
            labels["both"] = "Given as both"
        return [(label, share(self._counts[state], self.nobs)) for state, label in labels.items()]

    def _comparison_facts(self) -> dict[str, str]:
        return {"Unknown treatment": f"{self._counts['unknown']:,}", **super()._comparison_facts()}
