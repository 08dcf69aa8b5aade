"""The outcome's equation: Y − ρ̂·Ta on the controls and effects, where treatment is known.

With nothing unknown it is the second stage of 2SLS. Its coefficients are b = b(Y) − b(Ta)·ρ̂, for
b(·) those of least squares, so a row's influence on them has its influence on ρ̂ in it.
"""

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mrlate._typing import Floats, Mask
from mrlate._warnings import InferenceWarning, WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.late._equations import Equations
from mrlate.late._estimator import refitted, solve
from mrlate.late._stage import Part, Stage, known_rows
from mrlate.linear._matrices import cross, side_by_side, times, weighted
from mrlate.linear._residualize import Residualizer

Named = tuple[Estimate, list[str]]  # The effect and the controls, and the controls' names.
REPAIRED = WarningText(
    "repaired-controls",
    InferenceWarning,
    "With the controls, the multi-way covariance is not positive semi-definite. Its correlations, "
    "and any negative variance, were replaced by those of the sum of the one-way covariances.",
)


class Goodness(NamedTuple):
    """R², and R² adjusted for the number of parameters."""

    plain: float
    adjusted: float


class Regression:
    """That regression, for a solved pair of equations.

    Attributes
    ----------
    effect : array
        ρ̂, and its slopes in any modifiers.
    residualized : Residualized
        Y and the `regressors`, net of the controls and effects on the known rows.
    """

    def __init__(self, system: Equations) -> None:
        self.system, self.stage, self.design = system, system.stage, system.stage.design
        self.effect = system.treatment_effects[: system.width] @ system.values
        self.centres = np.empty(0)
        if self.design.modifiers:
            totals = self.stage.rows.total(lambda b: weighted(b.modifiers, b.weights).sum(axis=0))
            self.centres = totals / self.stage.residualizer.absorber.weight
        self.residualizer = Residualizer(self.stage.rows, self.stage.controls, _known_weights)
        self._columns = partial(_columns, self.centres)
        self.residualized = self.residualizer.residualize(self._columns)
        self._to_error = np.append(1, -self.effect)
        self.error = self.residualized.combination(self._to_error)
        self._influence = system.influence(system.treatment_effects[: system.width])

    def effect_influence(self, block: Part) -> tuple[Floats, Floats]:
        """The influence on the effect as it is reported; and at the sample's modifiers' means."""
        reported = self._influence(block)
        moved = weighted(block.modifiers - self.centres, block.weights) @ self.effect[1:]
        fixed = reported.copy()
        fixed[:, 0] -= moved / self.stage.residualizer.absorber.weight
        return reported, fixed

    @cached_property
    def residuals(self) -> Floats:
        """Each row's residual; NaN where its treatment is unknown."""
        return self.stage.rows.stacked(lambda b: np.where(b.known, self.error(b), np.nan))

    @property
    def known(self) -> int:
        """The number of rows in the regression."""
        return self.design.nobs - self.stage.sample.unknown

    def goodness(self) -> Goodness:
        """The share of the outcome's variance, among the known rows, that is not left over."""
        middle = self.residualized.means[0]
        total = self.stage.rows.total(lambda b: _known_weights(b) @ np.square(b.y - middle))
        left = self._squares / total if total else np.nan
        design = replace(self.design, clusters=(), drop_singletons=False)
        absorbed = design.where(known_rows).absorbed_parameters if design.fixed_effects else 1
        spare = self.known - absorbed - self.residualizer.rank - len(self.effect)
        return Goodness(1 - left, 1 - left * (self.known - 1) / spare if spare > 0 else np.nan)

    @cached_property
    def coefficients(self) -> Floats:
        """The intercept, which means nothing beside effects, and the kept controls' slopes."""
        found = self._on_controls @ self._to_error
        found[0] += self.stage.sample.centre
        return found

    def analytic(
        self, effect: Estimate, cov_estimator: CovarianceEstimator, n_params: int
    ) -> Named:
        """The effect and then the controls, with errors that need no draws."""
        found, names = self._reported(self._estimate(effect, cov_estimator, n_params))
        if found.sandwich is None or found.fallback is None:
            return found, names
        # Many dummies make a repair likely, and it must not change the errors that need none.
        own, summed = np.diag(found.sandwich).copy(), np.diag(found.fallback)
        own[: len(self.effect)] = np.diag(effect.cov)
        scale = np.sqrt(np.divide(own, summed, out=np.ones(len(own)), where=own > 0))
        return replace(found, fallback=found.fallback * np.outer(scale, scale)), names

    def drawn(self, cov_estimator: CovarianceEstimator, adjust: bool) -> Named:
        """The same estimates, with a bootstrap's or a jackknife's draws."""
        refit, values = (
            partial(_refit, adjust, self.residualizer.kept),
            [self.effect, self.coefficients],
        )
        return self._reported(refitted(np.concatenate(values), refit, self.design, cov_estimator))

    def _estimate(
        self, effect: Estimate, cov_estimator: CovarianceEstimator, n_params: int
    ) -> Estimate:
        """The effect and then the `coefficients`."""
        values, through_effect = np.append(self.effect, self.coefficients), self._on_controls[:, 1:]
        if cov_estimator.kind == "none":
            return Estimate(values)
        if cov_estimator.kind == "unadjusted":  # The two parts of the error are then uncorrelated.
            bread = self.stage.rows.total(
                lambda b: cross(own := self._levers(b), weighted(own, _known_weights(b)))
            )
            own = cov_estimator.from_covariance(
                self.coefficients, bread * self._squares / self.known, n_params
            )
            mix = np.eye(len(values))
            mix[len(self.effect) :, : len(self.effect)] = -through_effect
            return Estimate(values, mix @ block_diag(effect.cov, own.cov) @ mix.T, df=own.df)

        def influence(block: Part) -> Floats:
            reported, fixed = self.effect_influence(block)
            own = weighted(self._levers(block), _known_weights(block) * self.error(block))
            return side_by_side([reported, own - times(fixed, through_effect.T)], len(block))

        found = cov_estimator.from_pass(values, self.stage.rows, influence, n_params)
        controls = [None] * len(self.coefficients)
        found = found.unmeasured(np.isnan([*effect.std_errors, *self.coefficients]))
        return replace(found, wild=(*effect.wild, *controls)) if effect.wild else found

    def _reported(self, estimate: Estimate) -> Named:
        """The effect and the controls as the caller wrote them.

        A control that is collinear only among the known rows has NaN.
        """
        names, kept = self.stage.sample.control_names, self.residualizer.kept
        rows = np.eye(1 + len(names))[:, np.append(True, kept)]
        rows[1:][~kept] = np.nan
        slopes = dict(compress(zip(names, rows[1:], strict=True), self.stage.residualizer.kept))
        chosen = slopes if self.design.fixed_effects else _with_level(rows[0], slopes, self.design)
        matrix = np.reshape([*chosen.values()], (len(chosen), rows.shape[1]))
        both = estimate.combined(block_diag(np.eye(len(self.effect)), matrix))
        return both, [*map(self.design.recipe.spelt if self.design.recipe else str, chosen)]

    def _levers(self, block: Part) -> Floats:
        """What each row's weighted outcome is multiplied by, in the sums that are coefficients."""
        residualizer = self.residualizer
        slopes = times(residualizer.basis_of(block), residualizer.from_basis().T)
        level = 1 / residualizer.absorber.weight - slopes @ residualizer.means[residualizer.kept]
        return side_by_side([level, slopes], len(block))

    @cached_property
    def _on_controls(self) -> Floats:
        """b(Y), and b(·) of each regressor."""

        def sums(block: Part) -> Floats:
            columns = side_by_side([*self._columns(block).values()], len(block))
            return cross(self._levers(block), weighted(columns, _known_weights(block)))

        return self.stage.rows.total(sums)

    @cached_property
    def _squares(self) -> float:
        return float(self.stage.rows.total(lambda b: _known_weights(b) @ np.square(self.error(b))))


def regressors(treated: Mask, centred: Floats) -> Floats:
    """Ta, and its products with the centred modifiers."""
    return side_by_side([treated, centred * treated[:, None]], len(treated))


def _columns(centres: Floats, block: Part) -> dict[str, Floats]:
    return {"y": block.y, "t": regressors(block.ta, block.modifiers - centres)}


def _known_weights(block: Part) -> Floats:
    return block.known * block.w


def _with_level(level: Floats, rows: dict[str, Floats], design: Design) -> dict[str, Floats]:
    """Add the intercept, or give it back to the controls that it stood for."""
    constant = design.recipe.constant if design.recipe else {}
    if not constant:
        return {"Intercept" if "Intercept" not in rows else "(Intercept)": level, **rows}
    shared = {n: rows.get(n, 0) + part * level for n, part in constant.items() if part or n in rows}
    return shared | {name: row for name, row in rows.items() if name not in shared}


def _refit(adjust: bool, kept: Mask, stage: Stage) -> Floats:
    """A draw that lacks a category has other coefficients than the sample has."""
    found = Regression(solve(stage, adjust))
    alike = np.array_equal(found.residualizer.kept, kept)
    return np.append(found.effect, found.coefficients if alike else [np.nan] * (1 + kept.sum()))
