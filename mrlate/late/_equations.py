"""The paper's pair of regressions: Y·Ta on Ta and Y·Tb on Tb, both instrumented by Z."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._linear import Equation, LinearSystem
from mrlate.linear._projection import Projection, mean

SIDES = ("treated", "untreated")
DIFFERENCE = np.array([[1.0, -1.0]])


def indicators(design: Design) -> tuple[Mask, Mask]:
    """Ta and Tb. A row whose treatment is missing is in neither."""
    values = design.treatment.values
    return values[:, 0] == 1, values[:, 1] == 1 if values.shape[1] == 2 else values[:, 0] == 0


@dataclass(frozen=True)
class Workspace:
    """A design with its controls ready to be partialled out, and its instruments checked.

    Attributes
    ----------
    net : array
        Ta, Tb, the usable instruments and the extra columns, net of the controls and effects.
    """

    design: Design
    projection: Projection
    net: Floats
    instruments: tuple[str, ...]
    notes: list[str]

    @classmethod
    def of(cls, design: Design, *extra: Floats) -> "Workspace":
        """Partial the controls, and any modifiers, out of all columns in one pass."""
        controls = design.controls.joined(design.modifiers) if design.modifiers else design.controls
        projection = Projection(controls.values, design.weights, design.effects)
        _rank.require_rows(design.nobs, projection.rank + design.absorbed_parameters + 1)
        states, given = indicators(design), len(design.instruments)
        net = projection.residuals(*states, design.instruments.values, *extra)
        names = design.treatment.names
        for side, state in enumerate(states):
            name = names[min(side, len(names) - 1)]
            if not state.any():
                raise InputError(
                    f"The treatment {name!r} has no variation: no row in use is known to be "
                    f"{SIDES[side]}. MR-LATE needs some of each; check the column's coding."
                )
            _rank.refuse_spanned(projection, state.astype(float), net[:, side], "treatment", name)
        usable, notes = _rank.usable_instruments(
            projection, design.instruments, net[:, 2 : 2 + given]
        )
        if not usable.all():
            net = np.asfortranarray(np.delete(net, 2 + np.flatnonzero(~usable), axis=1))
        kept = projection.kept[: len(design.controls)]
        notes = _rank.collinearity_notes("controls", design.controls, kept) + notes
        return cls(
            design, projection, net, tuple(compress(design.instruments.names, usable)), notes
        )

    @property
    def z(self) -> range:
        """The positions of the instruments in ``net``."""
        return range(2, 2 + len(self.instruments))

    @property
    def extra(self) -> range:
        """The positions of the extra columns in ``net``."""
        return range(self.z.stop, self.net.shape[1])

    def pairs(self) -> list[Equation]:
        """The paper's equations, for extra columns that alternate between Y·Ta and Y·Tb."""
        return [Equation(column, [i % 2], self.z) for i, column in enumerate(self.extra)]

    def on_instruments(self, columns: list[int]) -> list[Equation]:
        """First stages and reduced forms: OLS of the given columns on the instruments."""
        return [Equation(column, self.z, self.z) for column in columns]

    def system(self, equations: list[Equation]) -> LinearSystem:
        """The stacked system. It rescales ``net``, so a workspace serves only one."""
        return LinearSystem(self.net, equations, self.projection)

    def estimate(self, equations: list[Equation], inference: Inference) -> Estimate:
        """Estimate the equations jointly."""
        return self.system(equations).estimate(inference, self.design.absorbed_parameters)

    def require_identified(self, values: Floats) -> None:
        """Refuse a first stage that is exactly zero."""
        where = " for some values of the terms in interact=" if self.design.modifiers else ""
        _rank.require_first_stage(values, self.instruments, self.design.treatment.names[0], where)


def products(design: Design, outcomes: Floats) -> list[Floats]:
    """Y·Ta and Y·Tb for each outcome, formed before anything is partialled out.

    Y is centred first, which moves both coefficients by its mean and saves digits.
    """
    states = indicators(design)
    centred = (outcome - mean(outcome, design.weights) for outcome in outcomes.T)
    return [outcome * state for outcome in centred for state in states]
