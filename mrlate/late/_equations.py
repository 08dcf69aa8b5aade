"""MR-LATE, as in Calvi, Lewbel and Tommasi (2022).

Ta marks the rows that are surely treated, and Tb those that are surely untreated. With the
instruments Z and the controls, run two IV regressions:

    Y·Ta on Ta,   whose coefficient λa is the compliers' mean outcome if treated,
    Y·Tb on Tb,   whose coefficient λb is their mean outcome if untreated.

The effect is ρ = λa − λb. Both equations are one system, so ρ's error has their covariance in it.
"""

from collections.abc import Callable

from mrlate._typing import Floats
from mrlate.data import _rank
from mrlate.late._stage import Column, Part, Stage
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._residualize import Residualized

# What stands on the left of the two equations, as ``y_ta`` and ``y_tb``.
Products = Callable[[Part], dict[str, Floats]]

TREATED = Equation(outcome="y_ta", regressors="ta", instruments="z")
UNTREATED = Equation(outcome="y_tb", regressors="tb", instruments="z")
FIRST_STAGES = Equation("ta", "z", "z"), Equation("tb", "z", "z")


def outcome(block: Part) -> Floats:
    """Y, as a matrix of one column."""
    return block.y[:, None]


def products(outcomes: Column = outcome) -> Products:
    """Y·Ta and Y·Tb for each outcome. They are formed before anything is partialled out."""

    def of(block: Part) -> dict[str, Floats]:
        y = outcomes(block)
        return {"y_ta": y * block.ta[:, None], "y_tb": y * block.tb[:, None]}

    return of


class Equations(LinearSystem):
    """The two equations for each outcome, and both first stages.

    Attributes
    ----------
    treated, untreated, effects : array
        The combinations of the system's coefficients that are λa, λb and ρ.
    """

    _pair = TREATED, UNTREATED

    def __init__(self, stage: Stage, products: Products) -> None:
        self.stage = stage
        super().__init__(self._columns(products), [*self._pair, *FIRST_STAGES])
        where = " for some values of the terms in interact=" if stage.interacted else ""
        _rank.require_first_stage(
            self.values, stage.instruments, stage.design.treatment.names[0], where
        )
        self.treated, self.untreated = (self[equation] for equation in self._pair)
        self.treatment_effects = self.treated - self.untreated

    @property
    def width(self) -> int:
        """The number of effects for each outcome: one, unless it has slopes."""
        return len(self.positions[0].regressors)

    def _columns(self, products: Products) -> Residualized:
        return self.stage.residualized.joined(products, keep=True)
