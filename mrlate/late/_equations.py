"""MR-LATE, as in Calvi, Lewbel and Tommasi (2022).

Ta indicates the rows that are surely treated, and Tb those that are surely untreated. With the
instruments Z and the controls, run two IV regressions:

    Y·Ta on Ta,   whose coefficient λa is the compliers' mean outcome if treated,
    Y·Tb on Tb,   whose coefficient λb is their mean outcome if untreated.

The effect is ρ = λa − λb. Both equations are one system, so ρ's error has their covariance in it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mrlate._typing import Floats
from mrlate.data import _rank
from mrlate.iv._data import IVBlock
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._rank import pseudo_inverse
from mrlate.linear._residualize import Residualized, Values

# What stands on the left of the two equations: ``y_ta`` and ``y_tb``, each (n, outcomes).
Products = Callable[[IVBlock], dict[str, Floats]]

TREATED = Equation(outcome="y_ta", regressors="ta", instruments="z")
UNTREATED = Equation(outcome="y_tb", regressors="tb", instruments="z")


def outcome(block: IVBlock) -> Floats:
    """Y less its mean, (n, 1). The estimator adds that mean back to λa and λb."""
    return block.y[:, None]


def products(outcomes: Values = outcome) -> Products:
    """Y·Ta and Y·Tb for each outcome. They are formed before anything is partialled out."""

    def of_block(block: IVBlock) -> dict[str, Floats]:
        y = outcomes(block)
        return {"y_ta": y * block.ta[:, None], "y_tb": y * block.tb[:, None]}

    return of_block


class Equations(LinearSystem):
    """The two equations for each outcome, and both first stages.

    There is one outcome or, if it is adjusted, two: the adjusted one and then the plain one.

    Attributes
    ----------
    treated, untreated, treatment_effects : (outcomes × width, c) array
        The combinations of the system's c coefficients that are λa, λb and ρ.
    """

    _pair = TREATED, UNTREATED

    def __init__(self, first_stage: LateFirstStage, products: Products) -> None:
        self.first_stage = first_stage
        super().__init__(self._columns(products), [*self._pair, *first_stage.equations])
        where = " for some values of the terms in interact=" if first_stage.interacted else ""
        treatment = first_stage.design.treatment.names[0]
        _rank.require_first_stage(self.values, first_stage.instruments, treatment, where)
        self.treated, self.untreated = (self[equation] for equation in self._pair)
        self.treatment_effects = self.treated - self.untreated

    @property
    def width(self) -> int:
        """The number of effects for each outcome: one, unless it has slopes."""
        return len(self.positions[0].regressors)

    @cached_property
    def directions(self) -> Floats:
        """Both equations take the instruments' fit to Ta − Tb, which is nearly each one's own."""
        (_, ta, z), (_, tb, _) = self.positions[:2]
        gram, scale = self.residualized.gram, self.scale[z][:, None]
        moved = (gram[np.ix_(z, ta)] - gram[np.ix_(z, tb)]) / scale
        fit = pseudo_inverse(gram[np.ix_(z, z)] / scale / scale.T) @ moved
        directions, of_one = self.fitted_instruments.copy(), len(self.treated)
        contrast = np.tile(fit @ np.linalg.pinv(fit.T @ moved) / scale, of_one // self.width)
        directions[z, : 2 * of_one] = np.hstack([contrast, -contrast])
        return directions

    def _columns(self, products: Products) -> Residualized:
        return self.first_stage.residualized.joined(products, cache=True)
