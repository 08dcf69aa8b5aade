"""Bounds on an effect whose treatment is partly unknown, from ways of filling it in.

With z̃ the residualized instrument and S(V) = Σ w z̃ V, the effect is S(Y)/S(D). The numerator
needs no treatment, so the unknown rows matter only through the first stage S(D). The least and the
greatest S(D) each come from a filled-in treatment, and each end of the bounds is IV with one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.base._findings import Bounds, ConfidenceSet
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._binary import BinaryBlock
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import dots
from mrlate.linear._residualize import Values

Interval = tuple[float, float]
WorstCase = tuple[float, float, str]  # The two ends, and the direction that they assume.
FIXED_LENIENCY = "the leave-out instrument is held as it is"  # Complete data would change it too.


class Filling(NamedTuple):
    """A filled-in treatment (n,), and any influence (nobs, 1) of its own estimation on S(D)."""

    values: Values
    first_step: Floats | None = None


def filled_with(value: float) -> Filling:
    """The same treatment for every unknown row."""
    return Filling(lambda block: _filled(block, value))


class FilledIn:
    """The ways to fill in a treatment, for a first stage on `BinaryData`.

    Parameters
    ----------
    weights : (L,) array
        The combination of the instruments that is z̃.
    central : Filling
        The one whose first stage gave z̃ its sign. The true one is taken to have that sign too.
    """

    def __init__(self, first_stage: FirstStage, weights: Floats, central: Filling) -> None:
        self.first_stage, self.weights, self.central = first_stage, weights, central
        residualized = first_stage.residualized
        self.reduced_form = float(weights @ residualized.cross("z", "y")[:, 0])
        squares = weights @ first_stage.gram @ weights
        # Where the instrument does not vary within a stratum, z̃ is zero apart from rounding.
        self._zero = 1e-8 * np.sqrt(squares / first_stage.residualizer.total_weight)

    @property
    def least(self) -> Filling:
        """The least first stage of all: unknown rows are treated where z̃ is negative."""
        return Filling(lambda block: _filled(block, self.instrument(block) < -self._zero))

    @property
    def greatest(self) -> Filling:
        """The greatest: they are treated where z̃ is positive."""
        return Filling(lambda block: _filled(block, self.instrument(block) > self._zero))

    def instrument(self, block: BinaryBlock) -> Floats:
        """z̃, (n,)."""
        return self.first_stage.combined(self.weights, block)

    def first_stages(self, *fillings: Filling) -> Floats:
        """S(D) for each filling."""

        def sums(block: BinaryBlock) -> Floats:
            instrument = block.w * self.instrument(block)
            return np.array([dots(instrument, filling.values(block)) for filling in fillings])

        return self.first_stage.rows.total(sums)

    def ends(self, least: Filling, greatest: Filling) -> Interval:
        """The least and the greatest effect whose first stage lies between two fillings'."""
        stages = np.maximum(self.first_stages(least, greatest), 0)
        with np.errstate(divide="ignore"):
            effects = self.reduced_form / stages if self.reduced_form else np.zeros(2)
        return float(effects.min()), float(effects.max())

    def system(self, least: Filling, greatest: Filling) -> LinearSystem:
        """The equations behind an `EffectRange`, in its order."""
        fillings = {"least": least, "greatest": greatest, "central": self.central}

        def columns(block: BinaryBlock) -> dict[str, Floats]:
            filled = {name: filling.values(block) for name, filling in fillings.items()}
            return {"instrument": self.instrument(block), **filled}

        equations = [Equation("y", name, "instrument") for name in ("greatest", "least")]
        equations.append(Equation(("y", "least", "central"), "instrument", "instrument"))
        system = LinearSystem(self.first_stage.residualized.joined(columns), equations)
        for name, filling in fillings.items():
            if filling.first_step is not None:
                system.add_first_step("instrument", name, filling.first_step)
        return system

    def between(
        self, least: Filling, greatest: Filling, cov_estimator: CovarianceEstimator
    ) -> "EffectRange":
        """The `ends`, with what their interval needs."""
        system = self.system(least, greatest)
        n_absorbed = self.first_stage.design.absorbed_parameters
        estimate = estimate_coefficients(system, cov_estimator, n_absorbed, wild=True)
        return EffectRange(self.ends(least, greatest), estimate, self.direction)

    @property
    def direction(self) -> str:
        """The sign of the first stage, which the bounds assume."""
        if len(self.weights) > 1:
            return "the instruments move the treatment the way that they are estimated to"
        moves = "raises" if self.weights[0] > 0 else "lowers"
        return f"{self.first_stage.instruments[0]!r} {moves} the chance of treatment"

    @property
    def worst_case(self) -> WorstCase:
        """The range that complete data could have given."""
        return *self.ends(self.least, self.greatest), self.direction


@dataclass(frozen=True)
class EffectRange:
    """The estimated ``ends`` of an effect's bounds, from which an interval follows.

    ``estimate`` has IV under the greatest and the least first stage, then the reduced form, and
    then the least and the central first stage.
    """

    ends: Interval
    estimate: Estimate
    direction: str

    def interval(self, level: float) -> Interval:
        """The hull of both ends' two-sided intervals; NaN without errors.

        If the least first stage may be zero, the effect may be of any size. It may be of either
        sign too, unless the reduced form and the central first stage are significant. Imbens and
        Manski's (2004) shorter interval covers too seldom at a zero effect or a weak first stage.
        """
        near, far, reduced_form, least_stage, central_stage = self.estimate.default_interval(level)
        if np.isnan(near).any():
            return np.nan, np.nan
        if least_stage[0] > 0:
            return float(min(near[0], far[0])), float(max(near[1], far[1]))
        if central_stage[0] <= 0:
            return -np.inf, np.inf
        lower = near[0] if reduced_form[0] > 0 else -np.inf
        upper = near[1] if reduced_form[1] < 0 else np.inf
        return float(lower), float(upper)

    def as_bounds(self, treatment: str, level: float, assumptions: tuple[str, ...]) -> Bounds:
        """What ``bounds()`` returns."""
        interval = self.interval(level)
        confidence = None if np.isnan(interval[0]) else ConfidenceSet._between(interval, level)
        return Bounds(f"the LATE of {treatment}", *self.ends, assumptions, confidence)


def worst_case_assumptions(direction: str, has_judges: bool) -> tuple[str, ...]:
    """What the widest bounds rest on."""
    fixed = f", {FIXED_LENIENCY}" if has_judges else ""
    return (
        "The known answers are right. Nothing is assumed of whose treatment is unknown.",
        f"IV would be valid on complete data{fixed}, and {direction}.",
    )


def _filled(block: BinaryBlock, if_unknown: Mask | float) -> Floats:
    return np.where(block.known, block.ta, if_unknown).astype(float)
