"""The structural equation on new data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, stored_without
from mrlate._typing import Floats, Mask
from mrlate.data._coding import Recipe, fitted_levels
from mrlate.data._design import Design
from mrlate.data._frame import Frame, split_columns
from mrlate.iv._first_stage import IVBlock
from mrlate.iv._structural import StructuralEquation
from mrlate.linear._blocks import Block
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._matrices import lengths, side_by_side, weighted


class Predictor:
    """Every coefficient of the equation, found once, so that a new row costs no pass over the old.

    The sample may leave a row's fit open, as it does for a level with no known treatment. To tell,
    random coefficients are drawn, and estimated again from their own fit on the sample. The two
    sets then agree on a new row only if the sample determines it.

    ``_slopes`` (p, 2) and the dummies' ``_levels`` (g, 2) have the equation's coefficients, and
    beside them the difference between those two sets.
    """

    def __init__(self, equation: StructuralEquation) -> None:
        design, residualizer = equation.design, equation.residualizer
        self._equation, self._absorber = equation, residualizer.absorber
        self._recipe = _recipe(design)
        self._fitted = [fitted_levels(effect.groups) for effect in design.fixed_effects]
        solved = enumerate(equation.rows.whole.fixed_effects)
        self._bases = {n: _SlopeBasis(design.fixed_effects, n, e) for n, e in solved if e.size > 1}
        self._means = residualizer.means * design.intercept
        controls, random = equation.first_stage.controls, np.random.default_rng(0)
        low, high = equation.first_stage.data.range_of(controls)[:2]
        scale = np.where(high > low, high - low, np.maximum(np.abs(high), 1))
        self._slopes = np.zeros((len(scale), 2))
        self._slopes[residualizer.kept, 0] = equation.values[len(equation.effect) + 1 :]
        self._slopes[:, 1] = random.uniform(1, 2, len(scale)) / scale
        self._levels = np.zeros((self._absorber.width or 1, 2), order="F")
        self._levels[: self._absorber.width, 1] = random.standard_normal(self._absorber.width)
        probe = residualizer.residualize(
            lambda block: {"x": self._fit(block, controls(block))[:, 1]}
        )
        self._slopes[residualizer.kept, 1] -= probe.slopes[:, 0]
        self._tolerance = 1e-5 * max(1, probe.spreads[0] / np.sqrt(residualizer.total_weight))
        for _ in range(2):  # The second round mends what an iterative solver leaves.
            sums, squares = equation.rows.total(self._sums_left)
            self._levels += self._absorber.solve(sums, np.sqrt(squares))

    def on(self, frame: Frame, scope: Mapping[str, Any]) -> tuple[Floats, Mask]:
        """The prediction for each row that has its controls and effects, and those rows."""
        equation, data = self._equation, self._equation.first_stage.data
        new = self._recipe.read(frame, scope, self._fitted, equation.design.treatment.names)
        controls = new.controls.joined(new.modifiers).named(data.control_names)
        effects, is_determined = list(new.fixed_effects), new.is_fitted
        for number, basis in self._bases.items():
            effects[number], is_spanned = basis.on(new.fixed_effects)
            is_determined = is_determined & is_spanned
        fit, gap = self._fit(Block(slice(len(controls)), None, tuple(effects), ()), controls).T
        fit += equation.regressors.columns(new.treatment, new.modifiers.values) @ equation.effect
        is_determined = is_determined & (np.abs(gap) <= self._tolerance)
        known = equation.regressors.known(new.treatment)
        return np.where(known & is_determined, data.y_mean + fit, np.nan), new.complete

    def _fit(self, block: Block, controls: Floats) -> Floats:
        """That of the controls (n, p) and the dummies, under both sets of coefficients: (n, 2)."""
        negated = np.asfortranarray((self._means - controls) @ self._slopes)
        return -self._absorber.subtract(block, self._levels, negated)

    def _sums_left(self, block: IVBlock) -> tuple[Floats, Floats]:
        """The dummies' products with what is still to be fitted, and its sums of squares."""
        equation = self._equation
        left = -self._fit(block, equation.first_stage.controls(block))
        left[:, 0] += equation.outcome_less_effect(block)
        weights = equation.residualizer.weights_of(block)
        return self._absorber.sums(block, weighted(left, weights)), lengths(left, weights) ** 2


class _SlopeBasis:
    """The solver has an effect's slopes orthonormal within each group. This puts new ones so too.

    In each group they are linear in its own raw slopes and those of any finer effect.
    """

    def __init__(self, raw: Sequence[FixedEffect], number: int, solved: FixedEffect) -> None:
        groups, self._number = solved.groups, number
        self._sources = [n for n, each in enumerate(raw) if each.groups.is_nested_in(groups)]
        slopes = np.hstack([raw[n].slopes for n in self._sources])
        self._means, spreads = slopes.mean(axis=0), slopes.std(axis=0)
        spreads[spreads == 0] = np.inf
        _, roots, axes = np.linalg.svd((slopes - self._means) / spreads, full_matrices=False)
        roots = np.where(roots > 1e-11 * roots[0], roots / np.sqrt(len(slopes)), np.inf)
        self._whiten = axes.T / roots / spreads[:, None]  # Raw powers of a year would lose digits.
        columns = self._columns(raw)
        gram = np.stack([groups.sums(columns * each[:, None]) for each in columns.T], axis=2)
        cross = np.stack([groups.sums(columns * each[:, None]) for each in solved.slopes.T], axis=2)
        inverse = np.linalg.pinv(gram, 1e-13, hermitian=True)
        self._maps, self._projections = inverse @ cross, inverse @ gram

    def on(self, new: Sequence[FixedEffect]) -> tuple[FixedEffect, Mask]:
        """The effect on new rows, and whether their groups' old rows span their slopes."""
        groups, columns = new[self._number].groups, self._columns(new)
        left = columns - np.einsum("nj,njk->nk", columns, self._projections[groups.codes])
        slopes = np.einsum("nj,njk->nk", columns, self._maps[groups.codes])
        return FixedEffect(groups, slopes), lengths(left.T, None) < 1e-4 * lengths(columns.T, None)

    def _columns(self, effects: Sequence[FixedEffect]) -> Floats:
        slopes = np.hstack([effects[number].slopes for number in self._sources])
        return side_by_side(
            [np.ones(len(slopes)), (slopes - self._means) @ self._whiten], len(slopes)
        )


def is_new_data(design: Design, exog: Any) -> bool:
    """Whether the first argument of ``predict`` is a frame of a formula's variables."""
    if not (isinstance(exog, Mapping) or hasattr(exog, "columns")):
        return False
    formula = _recipe(design).formula
    terms = formula.controls + formula.treatment
    is_plain = all(len(term) == 1 and not term[0].is_code for term in terms)
    return formula.intercept or bool(formula.fixed_effects) or not is_plain


def as_frame(design: Design, exog: Any, endog: Any) -> Frame:
    """The arrays of linearmodels' ``predict`` under the model's names, by name or by position."""
    formula = _recipe(design).formula
    factors = [factor for term in formula.controls + formula.treatment for factor in term]
    names = [factor.text for factor in factors]
    given = {"exog": exog, "endog": endog}
    columns = []
    for argument, values in given.items():
        columns += [] if values is None else split_columns(values, argument)
    named = {column.name: column for column in columns}
    by_name = named.keys() >= set(names)
    by_position = not formula.intercept and len(columns) == len(names)
    is_plain = not formula.fixed_effects and not any(factor.is_code for factor in factors)
    if not (is_plain and (by_name or by_position)):
        raise InputError(
            f"exog and endog must be the columns {names}. For a model from a formula, pass a frame "
            "of its variables: predict(data=frame)."
        )
    columns = [named[name] for name in names] if by_name else columns
    if len({len(column) for column in columns}) > 1:
        raise InputError("exog and endog must have the same number of rows.")
    rows = Frame(pd.DataFrame(index=columns[0].index))
    labelled = all(isinstance(v, pd.Series | pd.DataFrame | None) for v in given.values())
    aligned = (rows.aligned(column if labelled else column.array, "endog") for column in columns)
    data = {name: column.array for name, column in zip(names, aligned, strict=True)}
    return Frame(pd.DataFrame(data, rows.index))


def _recipe(design: Design) -> Recipe:
    if design.recipe is None:
        raise stored_without("the coding that new data need")
    return design.recipe
