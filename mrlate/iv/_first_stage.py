"""The first stage: endogenous regressors on instruments, net of the controls and fixed effects."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import compress
from operator import attrgetter

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data import _rank
from mrlate.iv._data import IVBlock, IVData, Range
from mrlate.linear._iv import Equation
from mrlate.linear._matrices import times
from mrlate.linear._rank import SPANNED
from mrlate.linear._residualize import Residualized, Values


class FirstStage:
    """Residualizes the outcome, the endogenous regressors and the instruments, and checks them.

    Every later equation is solved from these columns, or from more that are joined to them.

    Parameters
    ----------
    endog : dict
        For each endogenous regressor, its name in equations and what gives a block's values (n,).
    labels : list of str
        Their names in messages.
    controls : callable, optional
        Columns to use in the place of the design's controls.

    Attributes
    ----------
    columns : callable
        Gives a block's endogenous regressors, ``y`` and usable instruments ``z``, by those names.
    residualized : Residualized
        Of those columns.
    z : callable
        Gives a block's usable instruments as they are, (n, L).
    usable : array of bool
        Which of the design's instruments are in use. ``instruments`` names them.
    coefficients : (L, k) array
        The instruments' coefficients.
    warnings : list
        What was dropped as collinear.
    """

    def __init__(
        self,
        data: IVData,
        endog: Mapping[str, Values],
        labels: Sequence[str],
        controls: Values | None = None,
    ) -> None:
        design = data.design
        self.data, self.design, self.rows, self.endog = data, design, data.rows, tuple(endog)
        self.controls = controls or attrgetter("controls")
        self._choose_columns(endog, attrgetter("z"))
        self.residualizer = data.residualizer(first=self.columns)
        if controls:
            self.residualizer = self.residualizer.with_controls(controls, first=self.columns)
        _rank.require_rows(design.nobs, self.n_exog + 1)
        self.residualized = self.residualizer.residualize(self.columns, cache=True)
        self._require_endog_left(endog, labels)
        self.usable = self._usable_instruments()
        if not self.usable.all():
            self._choose_columns(endog, partial(_some_instruments, self.usable))
            self.residualized = self.residualizer.residualize(self.columns, cache=True)
        self.instruments = tuple(compress(design.instruments.names, self.usable))
        _rank.require_rows(design.nobs, self.n_exog + len(self.instruments))
        kept = self.residualizer.kept[: len(design.controls)]
        self.warnings = _rank.collinearity_warnings("controls", design.controls, kept)
        self.warnings += _rank.collinearity_warnings("instruments", design.instruments, self.usable)
        self.coefficients = self.residualized.ols(self.endog, "z")

    @property
    def n_exog(self) -> int:
        """What the controls, the intercept and the fixed effects add to an equation's K."""
        return self.residualizer.rank + self.design.absorbed_parameters

    @property
    def equations(self) -> list[Equation]:
        """The regression of each endogenous regressor on the instruments."""
        return [Equation(name, "z", "z") for name in self.endog]

    @property
    def gram(self) -> Floats:
        """The weighted cross-product of the residualized instruments, (L, L)."""
        return self.residualized.cross("z", "z")

    @cached_property
    def fitted_gram(self) -> Floats:
        """The weighted cross-product of the `fitted` values, (k, k)."""
        return self.coefficients.T @ self.gram @ self.coefficients

    @cached_property
    def z_range(self) -> Range:
        """The range of each usable instrument."""
        return self.data.range_of(self.z)

    def z_tilde(self, block: IVBlock) -> Floats:
        """A block's residualized instruments, (n, L)."""
        return self.residualized.columns("z", block)

    def combined(self, weights: Floats) -> Values:
        """What gives a block's rows (n,) of a combination (L,) of those."""
        return partial(_combined, self.residualized, weights[:, None])

    def fitted(self, block: IVBlock) -> Floats:
        """What those explain of each endogenous regressor, (n, k)."""
        return times(self.z_tilde(block), self.coefficients)

    def require_outcome_left(self) -> None:
        """Refuse an outcome of which the controls and fixed effects leave nothing."""
        if self.residualized.spanned("y")[0]:
            self._refuse(attrgetter("y"), "outcome", self.design.outcome.names[0])

    def _require_endog_left(self, endog: Mapping[str, Values], labels: Sequence[str]) -> None:
        for (name, values), label in zip(endog.items(), labels, strict=True):
            if self.residualized.spanned(name)[0]:
                self._refuse(values, "treatment", label)

    def _choose_columns(self, endog: Mapping[str, Values], instruments: Values) -> None:
        # A method here would make a cycle, and keep the rows until the garbage collector ran.
        self.z = instruments
        self.columns = partial(_evaluated, {**endog, "y": attrgetter("y"), "z": instruments})

    def _usable_instruments(self) -> Mask:
        """Which instruments add something to the others. A term that adds nothing is refused."""
        usable, instruments = ~self.residualized.spanned("z"), self.design.instruments
        for term in dict.fromkeys(instruments.terms):
            of_term = np.array([each == term for each in instruments.terms])
            if not usable[of_term].any():
                self._refuse(partial(_some_instruments, int(of_term.argmax())), "instrument", term)
        if len(instruments) > 1:
            return self.residualized.independent("z", 100 * SPANNED)
        return usable

    def _refuse(self, column: Values, role: str, name: str) -> None:
        low, high, _ = self.data.range_of(column)
        raise _rank.spanned(self.residualizer, np.array([low, high], dtype=float), role, name)


def _evaluated(columns: Mapping[str, Values], block: IVBlock) -> dict[str, Floats]:
    return {name: values(block) for name, values in columns.items()}


def _some_instruments(chosen: Mask | int, block: IVBlock) -> Floats:
    return block.z[:, chosen]


def _combined(residualized: Residualized, weights: Floats, block: IVBlock) -> Floats:
    return times(residualized.columns("z", block), weights)[:, 0]
