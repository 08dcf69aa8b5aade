"""What results remember of their model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mrlate._stored._format import Stored
from mrlate.data._design import Design
from mrlate.linear._groups import Groups
from mrlate.report import _tables


@dataclass(frozen=True)
class ModelInfo(Stored):
    """A model's description, under statsmodels' names.

    Attributes
    ----------
    formula : str
        The formula.
    endog_names : str
        The outcome.
    """

    formula: str
    endog_names: str
    _names: tuple[Any, ...]
    _absorbed: tuple[tuple[str, int], ...] = ()
    _weighted: bool = False
    _judges: str = ""  # The summary's line on them.
    _dummies: tuple[str, ...] = ()  # Each category among the controls, as ``C(g)[]``.

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # A property has failed, and this shows why.
                return object.__getattribute__(self, name)
            raise AttributeError(
                f"results.model has no {name!r}: it is a description, with formula, endog_names "
                "and exog_names. For the rows in use, index your data with results.sample."
            )

    @classmethod
    def _of(cls, design: Design, names: Sequence[Any]) -> "ModelInfo":
        fixed_effects = tuple(
            (effect.groups.name, effect.groups.count) for effect in design.fixed_effects
        )
        outcome, weighted = " + ".join(design.outcome.names), design.weighted
        judges = "; ".join(map(_caseloads, design.judges))
        controls = dict(zip(design.controls.terms, design.controls.names, strict=True))
        dummies = tuple(
            f"{term}[]" for term, name in controls.items() if name.startswith(f"{term}[")
        )
        return cls(design.formula, outcome, tuple(names), fixed_effects, weighted, judges, dummies)

    @property
    def exog_names(self) -> list[Any]:
        """The names of ``params``."""
        return list(self._names)

    def _facts(self) -> list[_tables.Fact]:
        fixed_effects = ", ".join(f"{name} ({count:,} levels)" for name, count in self._absorbed)
        facts = {
            "Formula": self.formula,
            "Absorbed": fixed_effects,
            "Judges": self._judges,
            "Weights": "yes" if self._weighted else "",
        }
        return [(label, text) for label, text in facts.items() if text]


def _caseloads(judges: Groups) -> str:
    least, median, most = np.percentile(np.bincount(judges.codes), [0, 50, 100])
    spread = f" (median; {least:,.0f} to {most:,.0f})" if least < most else ""
    return f"{judges.count:,} of {judges.name}, with {median:,.0f} cases each{spread}"
