"""What every IV estimator starts from: the design in blocks, and the first stage."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Integers, Mask
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.data._margins import left_to_the_effects
from mrlate.linear._blocks import Block, Rows
from mrlate.linear._groups import Groups
from mrlate.linear._iv import Equation
from mrlate.linear._matrices import dots, side_by_side, times
from mrlate.linear._rank import SPANNED
from mrlate.linear._residualize import Named, Residualized, Residualizer, Values, Weights

# A binary treatment that is known in only some rows.
#
# Ta indicates the rows that are known to be treated, and Tb those that are known to be untreated.

SIDES = ("treated", "untreated")
STATES = (*SIDES, "unknown", "both")
_LARGE_GROUP = 30  # Rows on average.


def indicators(treatment: Floats) -> tuple[Mask, Mask]:
    """Ta and Tb, from one column or two. A row whose treatment is missing is in neither."""
    if treatment.shape[1] == 2:
        return treatment[:, 0] == 1, treatment[:, 1] == 1
    return treatment[:, 0] == 1, treatment[:, 0] == 0


def states(ta: Mask, tb: Mask) -> dict[str, Mask]:
    """The rows with only Ta, with only Tb, with neither and with both."""
    return dict(zip(STATES, (ta & ~tb, tb & ~ta, ~(ta | tb), ta & tb), strict=True))


def known_rows(design: Design) -> Mask:
    """The rows with exactly one of Ta and Tb."""
    return np.not_equal(*indicators(design.treatment.values))


def are_small(groups: Groups, design: Design) -> bool:
    """Whether a design's groups have too few rows for each to get its own chance of being known."""
    return design.nobs < _LARGE_GROUP * groups.count


def with_one_treatment(design: Design) -> Design:
    """The design with one treatment column of 1, 0 and NaN, if it was given as Ta and Tb."""
    if len(design.treatment) == 1:
        return design
    ta, tb = indicators(design.treatment.values)
    first = design.treatment.select(np.array([True, False]))
    return replace(design, treatment=replace(first, values=np.where(ta != tb, ta, np.nan)[:, None]))


# A design as the IV estimators read it: block by block, with the outcome centred.
#
# In shapes, here and in all of this package, n is a block's rows, p the controls, k the endogenous
# regressors and L the instruments.


@dataclass(frozen=True, eq=False)
class IVBlock(Block):
    """The columns of some consecutive rows. A binary treatment is also read as Ta and Tb.

    Attributes
    ----------
    y : (n,) array
        The outcome less its mean, which saves digits.
    has_y : (n,) array of bool, or None
        False where a row was kept without an outcome; its ``y`` is 0. None if there is no such row.
    treatment : (n, k) array
        The endogenous columns as they were given, with NaN where they are unknown.
    z : (n, L) array
        The instruments.
    controls : (n, p) array
        With the modifiers, which join them.
    modifiers : array
        The terms that the effect may vary with.
    extras : dict of (n,) array
        The design's columns from outside the formula.
    """

    y: Floats
    has_y: Mask | None
    treatment: Floats
    z: Floats
    controls: Floats
    modifiers: Floats
    extras: dict[str, Floats]

    @cached_property
    def _indicators(self) -> tuple[Mask, Mask]:
        return indicators(self.treatment)

    @property
    def ta(self) -> Mask:
        """The rows that are known to be treated, (n,)."""
        return self._indicators[0]

    @property
    def tb(self) -> Mask:
        """The rows that are known to be untreated, (n,)."""
        return self._indicators[1]

    @cached_property
    def known(self) -> Mask:
        """The rows with exactly one of them, (n,)."""
        return self.ta != self.tb

    @property
    def contrast(self) -> Floats:
        """Ta − Tb, (n,)."""
        return self.ta.astype(float) - self.tb

    @property
    def indicators(self) -> Floats:
        """Ta and Tb side by side, (n, 2)."""
        return side_by_side(self._indicators, len(self))


class Range(NamedTuple):
    """Some columns' least and greatest values, and whether they take no others."""

    low: Floats
    high: Floats
    is_binary: Mask


class IVData:
    """A design, cut into the blocks on which every pass runs.

    Attributes
    ----------
    rows : Rows
        Runs a pass over the blocks, wherever they are.
    y_mean, y_ends : float, (2,) array
        The outcome's mean (0 without an intercept), and its least and greatest value.
    has_every_outcome : bool
        False if some rows were kept without one.
    control_names, control_terms : tuple of str
        Of the controls, and of the modifiers that join them.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self._n_outcomes, weight, total, ends = design.total(_outcome_sums)
        if not self._n_outcomes:
            raise InputError(f"The outcome {design.outcome.names[0]!r} is missing in every row.")
        self.y_mean = float(total / weight) if design.intercept else 0.0
        self.y_ends = np.array([min(ends), max(ends)])
        self.has_every_outcome = self._n_outcomes == design.nobs
        controls, modifiers = design.controls, design.modifiers
        joining = np.array([name not in controls.names for name in modifiers.names], dtype=bool)
        self.control_names = (*controls.names, *compress(modifiers.names, joining))
        self.control_terms = (*controls.terms, *compress(modifiers.terms, joining))
        fill = partial(_fill, self.y_mean, self.has_every_outcome, joining)
        width = len(self.control_names) + 4 * len(modifiers) + len(design.instruments)
        self.rows: Rows[Any] = design.rows(fill, width)
        self._residualizer: Residualizer[Any] | None = None

    def residualizer(self, first: Named | None = None) -> Residualizer[Any]:
        """What takes the controls and fixed effects out of other columns. It is solved once."""
        if self._residualizer is None:
            self._residualizer = Residualizer(self.rows, _controls, first=first)
        return self._residualizer

    def share_controls(self, other: "IVData") -> None:
        """Use the solution of a design that has the same rows, weights, controls and effects."""
        self._residualizer = copy(other.residualizer())
        self._residualizer.rows = self.rows

    def require_varying_outcome(self) -> None:
        """Refuse an outcome that is the same in every row."""
        name = self.design.outcome.names[0]
        _rank.require_variation(self.y_ends, "outcome", name, self._n_outcomes)

    @cached_property
    def counts(self) -> dict[str, int]:
        """For a binary treatment, the number of rows in each of `STATES`."""
        return dict(zip(STATES, self.rows.total(_count_states).tolist(), strict=True))

    @property
    def n_unknown(self) -> int:
        """How many rows have neither Ta nor Tb, or both."""
        return self.counts["unknown"] + self.counts["both"]

    def require_both_sides(self) -> None:
        """Refuse a sample in which no row is known to be treated, or none to be untreated."""
        names = self.design.treatment.names
        for side, name in zip(SIDES, (names[0], names[-1]), strict=True):
            if not self.counts[side] + self.counts["both"]:
                raise InputError(
                    f"The treatment {name!r} has no variation: no row in use is known to be "
                    f"{side}. The estimate needs some of each; check the column's coding."
                )

    def range_of(self, columns: Values) -> Range:
        """The `Range` of each of some columns."""

        def ends(block: IVBlock) -> tuple[list[Floats], Any]:
            values = columns(block)
            low, high = values.min(axis=0), values.max(axis=0)
            return [low, high], ((values > low) & (values < high)).any(axis=0)

        of_blocks, has_others = self.rows.total(ends)
        found = np.array(of_blocks)
        low, high = found.min(axis=0), found.max(axis=0)
        return Range(low, high, ~(has_others | ((found > low) & (found < high)).any(axis=0)))

    def few_values(self, column: Values, most: int) -> Floats | None:
        """A column's distinct values, or None if there are more than ``most``."""

        def some(block: IVBlock) -> list[float]:
            values = column(block)
            found = np.unique(values[: 8 * most])
            return (found if len(found) > most else np.unique(values))[: most + 1].tolist()

        distinct = np.unique(self.rows.total(some))
        return distinct if len(distinct) <= most else None


def rows_with_outcome(design: Design) -> Mask:
    """All rows, but for those that were kept without an outcome."""
    return ~np.isnan(design.outcome.values[:, 0])


def _outcome_sums(chunk: Design) -> tuple[int, float, float, list[float]]:
    """Of the outcomes that are there: their number, their weight, their sum and their ends."""
    y, weights = chunk.outcome.values[:, 0], chunk.weights
    if np.isnan(y.sum()):
        present = ~np.isnan(y)
        y, weights = y[present], None if weights is None else weights[present]
    ends = [y.min(), y.max()] if len(y) else []
    if weights is None:
        return len(y), len(y), y.sum(), ends
    return len(y), weights.sum(), float(dots(weights, y)), ends


def _fill(
    y_mean: float,
    has_every_outcome: bool,
    joining: Mask,
    chunk: Design,
    block: Block,
) -> IVBlock:
    rows = block.rows
    y = chunk.outcome.values[rows, 0] - y_mean
    controls, modifiers = chunk.controls.values[rows], chunk.modifiers.values[rows]
    if joining.any():
        controls = side_by_side([controls, modifiers[:, joining]], len(block))
    return IVBlock(
        **vars(block),
        y=y if has_every_outcome else np.nan_to_num(y),
        has_y=None if has_every_outcome else ~np.isnan(y),
        treatment=chunk.treatment.values[rows],
        z=chunk.instruments.values[rows],
        controls=controls,
        modifiers=modifiers,
        extras={name: values[rows] for name, values in chunk.extras.items()},
    )


def known_weights(block: IVBlock) -> Floats:
    """The weights (n,), with zero where the treatment is unknown."""
    return block.known * block.w


def _controls(block: IVBlock) -> Floats:
    return block.controls


def _count_states(block: IVBlock) -> Integers:
    return np.array([np.count_nonzero(rows) for rows in states(block.ta, block.tb).values()])


# The first stage.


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
    z, z_tilde : callable
        Give a block's usable instruments (n, L) as they are, and residualized.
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
        self.controls = controls or _controls
        self._choose_columns(endog, attrgetter("z"))
        self.residualizer = data.residualizer(first=self.columns)
        if controls:
            self.residualizer = self.residualizer.with_controls(controls, first=self.columns)
        _rank.require_rows(design.nobs, self.n_exog + bool(endog))
        self.residualized = self.residualizer.residualize(self.columns)
        self._require_endog_left(endog, labels)
        self.usable = self._usable_instruments()
        if not self.usable.all():
            self._choose_columns(endog, partial(_some_instruments, self.usable))
            self.residualized = self.residualizer.residualize(self.columns)
        self.instruments = tuple(compress(design.instruments.names, self.usable))
        _rank.require_rows(design.nobs, self.n_exog + len(self.instruments))
        kept = self.residualizer.kept[: len(design.controls)]
        expected = kept | left_to_the_effects(design, kept)
        self.warnings = _rank.collinearity_warnings("controls", design.controls, expected)
        self.warnings += _rank.collinearity_warnings("instruments", design.instruments, self.usable)
        self.coefficients = self.residualized.ols(self.endog, "z")
        self.z_tilde = self.rows.cached(self.residualized.columns("z"), len(self.instruments) == 1)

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

    def reweighted(self, shares: Mapping[Weights, float]) -> Residualized:
        """The same columns, residualized under weights that are a sum of ``shares`` of others."""
        residualizer = self.residualizer.reweighted(shares, self.controls, self.columns)
        return residualizer.residualize(self.columns)

    def combined(self, weights: Floats) -> Values:
        """What gives a block's rows (n,) of a combination (L,) of the residualized instruments."""
        return partial(_combined, self.z_tilde, weights[:, None])

    def fitted(self, block: IVBlock) -> Floats:
        """What they explain of each endogenous regressor, (n, k)."""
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


def _combined(columns: Values, weights: Floats, block: IVBlock) -> Floats:
    return times(columns(block), weights)[:, 0]
