"""Bounds on an effect whose treatment is partly unknown, from ways of filling it in.

With z̃ the residualized instrument and S(V) = Σ w z̃ V, the effect is S(Y)/S(D). The numerator
needs no treatment, so the unknown rows matter only through the first stage S(D). The least and the
greatest S(D) each come from a filled-in treatment, and each end of the bounds is IV with one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._findings import WORST_CASE, Bounds, ConfidenceSet
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._first_stage import FirstStage, IVBlock
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values

Interval = tuple[float, float]
WorstCase = tuple[float, float, str]  # The two ends, and the direction that they assume.
FIXED_LENIENCY = "the leave-out instrument is held as it is"  # Complete data would change it too.


class Filling(NamedTuple):
    """A filled-in treatment D (n,), its S(D), and any influence (nobs, 1) of its estimation."""

    values: Values
    stage: float
    first_step: Floats | None = None


class FilledIn:
    """The ways to fill in a binary treatment.

    Parameters
    ----------
    weights : (L,) array
        The combination of the instruments that is z̃.
    of_outcome : (nobs, 1) array, optional
        Each row's influence on S(Y) by way of filling in the outcome.

    Attributes
    ----------
    least, greatest : Filling
        The least first stage of all has the unknown rows treated where z̃ is negative, and the
        greatest where it is positive.
    central : Filling
        The one whose first stage gave z̃ its sign. The true one is taken to have that sign too.
    """

    def __init__(
        self,
        first_stage: FirstStage,
        weights: Floats,
        central: Filling | None = None,
        of_outcome: Floats | None = None,
    ) -> None:
        self._of_outcome = of_outcome
        self.weights, self.residualized = weights, first_stage.residualized
        self.instrument = instrument = first_stage.combined(weights)
        self.reduced_form = float(weights @ self.residualized.cross("z", "y")[:, 0])
        self._instruments, self._design = first_stage.instruments, first_stage.design
        # Where the instrument does not vary within a stratum, z̃ is zero apart from rounding.
        zero = 1e-8 * np.sqrt(
            weights @ first_stage.gram @ weights / first_stage.residualizer.total_weight
        )

        def sums(block: IVBlock) -> Floats:
            z, unknown = instrument(block), ~block.known
            rows = block.ta & block.known, unknown, unknown & (z < -zero), unknown & (z > zero)
            return side_by_side(rows, len(block)).T @ (block.w * z)

        self._of_treated, self._of_unknown, below, above = first_stage.rows.total(sums)
        self.least = Filling(lambda b: _filled(b, instrument(b) < -zero), self._of_treated + below)
        self.greatest = Filling(
            lambda b: _filled(b, instrument(b) > zero), self._of_treated + above
        )
        self.central = central or self.filled_with(0.5)

    def filled_with(self, value: float) -> Filling:
        """The same treatment for every unknown row."""
        stage = self._of_treated + value * self._of_unknown
        return Filling(partial(_filled, if_unknown=value), stage)

    @property
    def by_exclusion(self) -> Filling:
        """The least first stage, if the instrument affects being known only through treatment."""
        return max(self.filled_with(0), self.filled_with(1), key=attrgetter("stage"))

    def ends(self, least: Filling, greatest: Filling) -> Interval:
        """The least and the greatest effect whose first stage lies between two fillings'."""
        stages = np.maximum([least.stage, greatest.stage], 0)
        with np.errstate(divide="ignore"):
            effects = self.reduced_form / stages if self.reduced_form else np.zeros(2)
        return float(effects.min()), float(effects.max())

    def system(self, ends: Sequence[Filling], stages: Sequence[Filling] = ()) -> LinearSystem:
        """IV with each of ``ends``; the reduced form; and the first stage of each of ``stages``."""
        fillings = {_name(filling): filling for filling in (*ends, *stages)}

        def columns(block: IVBlock) -> dict[str, Floats]:
            filled = {name: filling.values(block) for name, filling in fillings.items()}
            return {"instrument": self.instrument(block), **filled}

        equations = [Equation("y", name, "instrument") for name in map(_name, ends)]
        equations.append(Equation(("y", *map(_name, stages)), "instrument", "instrument"))
        system = LinearSystem(self.residualized.joined(columns), equations)
        first_steps = {name: filling.first_step for name, filling in fillings.items()}
        for name, influence in (first_steps | {"y": self._of_outcome}).items():
            if influence is not None:
                system.add_first_step("instrument", name, influence)
        return system

    def between(
        self, pairs: Sequence[tuple[Filling, Filling]], cov_estimator: CovarianceEstimator
    ) -> "list[EffectRange]":
        """The `ends` of each least and greatest filling, with what their intervals need."""
        ends = {_name(filling): filling for pair in pairs for filling in pair}
        stages = {_name(each): each for each in (self.central, *(least for least, _ in pairs))}
        system = self.system([*ends.values()], [*stages.values()])
        n_absorbed, found = self._design.absorbed_parameters, []
        estimate = estimate_coefficients(system, cov_estimator, n_absorbed, wild=True)
        reduced_form, central = len(ends), len(ends) + 1
        for least, greatest in pairs:
            near, far = ([*ends].index(_name(each)) for each in (greatest, least))
            chosen = [near, far, reduced_form, central + [*stages].index(_name(least)), central]
            found.append(EffectRange(self.ends(least, greatest), estimate[chosen], self.direction))
        return found

    @property
    def direction(self) -> str:
        """The sign of the first stage, which the bounds assume."""
        if len(self.weights) > 1:
            return "the instruments move the treatment the way that they are estimated to"
        moves = "raises" if self.weights[0] > 0 else "lowers"
        return f"{self._instruments[0]!r} {moves} the chance of treatment"

    @property
    def worst_case(self) -> WorstCase:
        """The worst-case bounds: the range that complete data could have given."""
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
        """What ``bounds()`` returns, named as the widest kind."""
        interval = self.interval(level)
        confidence = None if np.isnan(interval[0]) else ConfidenceSet._between(interval, level)
        return Bounds(
            f"the LATE of {treatment}", *self.ends, assumptions, confidence, kind=WORST_CASE
        )


def worst_case_assumptions(direction: str, has_judges: bool) -> tuple[str, ...]:
    """What the widest bounds rest on."""
    fixed = f", {FIXED_LENIENCY}" if has_judges else ""
    return (
        "The known answers are right. Nothing is assumed of whose treatment is unknown.",
        f"IV would be valid on complete data{fixed}, and {direction}.",
    )


def probability_leaves_its_range(first_stage: FirstStage) -> bool:
    """Whether one binary instrument's fitted probability is far from staying within [0, 1]."""
    if first_stage.z_range.is_binary.tolist() != [True]:
        return False
    (low,), (high,), _ = first_stage.z_range

    def outside(block: IVBlock) -> float:
        fitted = first_stage.z(block)[:, 0] - first_stage.z_tilde(block)[:, 0]
        distance = np.abs(fitted - (low + high) / 2) - (high - low) / 2
        return float(np.sum(block.w * np.maximum(distance, 0)))

    return bool(first_stage.rows.total(outside) * (high - low) > 0.25 * first_stage.gram.item())


def about_the_probability(first_stage: FirstStage, remedy: str) -> list[WarningText]:
    """The warning, if it does."""
    if not probability_leaves_its_range(first_stage):
        return []
    text = (
        "The instrument's fitted probability leaves [0, 1], as in a difference in differences or a "
        "discontinuity, so these bounds may exclude the effect: they need parallel trends in the "
        f"whole distribution of the outcome. {remedy}"
    )
    return [WarningText("bounds-need-trends", AssumptionWarning, text)]


def _name(filling: Filling) -> str:
    return f"filling {id(filling)}"


def _filled(block: IVBlock, if_unknown: Mask | float) -> Floats:
    return np.where(block.known, block.ta, if_unknown).astype(float)
