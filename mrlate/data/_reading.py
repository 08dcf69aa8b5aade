"""Read a formula's parts from one frame: the whole of the data, or a chunk of a scan."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, listing
from mrlate._formula import EffectTerm, Factor, Formula, Term, column_of, term_name
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import InputWarning, WarningText
from mrlate.data import _suspects, _types
from mrlate.data._coding import Coding
from mrlate.data._columns import Columns
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import ROWS, Variable, evaluate, on_rows, with_count
from mrlate.data._frame import Frame
from mrlate.data._groups import Labelling, crossed, read_groups
from mrlate.data._suspects import Suspect
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side

# Each warning with the number of rows that it concerns, which adds up over the chunks of a scan.
CountedWarnings = dict[WarningText, int]
_GROUPS = "effect", "judge"  # The roles whose factors are labels.
_LEAVE = "Make them one instrument: leave_out({})."


def with_counts(warnings: CountedWarnings) -> list[WarningText]:
    """The warnings, each with its number of rows in the place of `ROWS`."""
    return [with_count(warning, rows) for warning, rows in warnings.items()]


@dataclass(frozen=True)
class Request:
    """What a model asks to have read: its formula, its data and its arguments.

    Attributes
    ----------
    scope : mapping
        The caller's variables. Only those that the formula names are kept.
    extras : mapping
        Numeric columns outside the formula, each given as ``weights`` is.
    treatment : str
        ``"partial"`` keeps the rows whose treatment is missing, ``"complete"`` drops them, and
        ``"score"`` keeps them and allows any number. ``"regressors"`` reads it as the controls.
    add_intercept : bool
        Whether a formula without an intercept gets one, in place of an error.
    predicts : bool
        Whether the design keeps the coding of its controls.
    missing_outcome : str
        ``"keep"`` makes the treatment unknown where the outcome is missing, and drops no row.
    may_lack : tuple of str
        The extras whose missing values cost no row, and stay NaN.
    """

    formula: Formula
    frame: Frame
    scope: Mapping[str, Any] = field(default_factory=dict)
    weights: Any = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    treatment: Literal["partial", "complete", "score", "regressors"] = "complete"
    drop_singletons: bool = True
    add_intercept: bool = False
    predicts: bool = False
    missing_outcome: str = "drop"
    may_lack: tuple[str, ...] = ()


class Codings(NamedTuple):
    """How the parts that may hold categories are coded."""

    controls: Coding
    instruments: Coding
    modifiers: Coding

    @classmethod
    def learn(cls, formula: Formula, variables: Mapping[Factor, Variable], rows: Mask) -> "Codings":
        """Settle the levels on the rows in use."""
        return cls(
            Coding.learn(formula.controls, variables, rows, formula.intercept, ()),
            Coding.learn(formula.instruments, variables, rows, True, formula.controls, _LEAVE),
            Coding.learn(formula.modifiers, variables, rows, True, ()),
        )

    def warnings(self, variables: Mapping[Factor, Variable]) -> Iterator[WarningText]:
        """Warnings about the dummies that nobody asked for."""
        for coding in self:
            for factor, levels in coding.levels.items():
                variable = variables[factor]
                if not variable.category:
                    yield from _suspects.about_dummies(variable.values, levels, factor.text)


class _Extra(NamedTuple):
    """A numeric column from outside the formula, with its values (n,) on all rows of a frame."""

    name: str
    values: Floats


class Reading:
    """Every factor, evaluated on all rows of a frame, from which a sample and a design are made.

    ``labelling`` numbers a fixed effect's levels.
    """

    def __init__(
        self,
        request: Request,
        frame: Frame,
        labelling: Callable[[pd.Series, str], Labelling] = read_groups,
    ) -> None:
        self.request, self.formula, self.frame = request, request.formula, frame
        self.warnings: Counter[WarningText] = Counter()
        self._suspects: list[Suspect] = []
        self.effect_variables: dict[Factor, Variable] = {}
        self.roles = list(self.formula.factors())
        factors = dict.fromkeys(factor for role, factor in self.roles if role not in _GROUPS)
        self.variables = {f: evaluate(f, frame, request.scope) for f in factors}
        self.levels = {f: self._levels(f, labelling) for role, f in self.roles if role in _GROUPS}
        given = dict(request.extras)
        if request.weights is not None:
            given["weight"] = request.weights
        self.extras = {role: self._extra(role, values) for role, values in given.items()}

    def sample(self, ways: Sequence[Labelling]) -> Sample:
        """The rows that lack nothing."""
        sample = Sample(self.frame.index, np.ones(len(self.frame), dtype=bool))
        for role, factor in self.roles:
            reason = f"missing {role}: {factor.text}"
            if role in _GROUPS:
                sample = sample.without(self.levels[factor].codes < 0, reason)
                continue
            variable = self.variables[factor]
            if variable.plain:
                continue
            if role == "treatment" and self.request.treatment != "regressors":
                kept = self.request.treatment != "complete"
            else:
                kept = role == "outcome" and self.request.missing_outcome == "keep"
                lost = int(np.count_nonzero(variable.undefined & sample.used))
                if lost:
                    self.warnings[_undefined_term(factor.text, kept)] += lost
            if not kept:
                sample = sample.without(variable.missing, reason)
        for role, extra in self.extras.items():
            if role not in self.request.may_lack:
                sample = sample.without(np.isnan(extra.values), f"missing {role}")
        if "weight" in self.extras:
            sample = sample.without(self.extras["weight"].values == 0, "zero weight")
        for way in ways:
            sample = sample.without(way.codes < 0, f"missing cluster: {way.name}")
        return sample

    def without_outcome(self) -> Integers:
        """Of the rows without one, how many lack a treatment too, and how many could be kept."""
        outcomes = (self.variables[f].missing for role, f in self.roles if role == "outcome")
        rows = reduce(np.logical_or, outcomes)
        is_binary = self.request.treatment != "regressors"
        if self.request.missing_outcome == "keep" or not (is_binary and rows.any()):
            return np.zeros(2, dtype=np.int64)
        recoverable = np.broadcast_to(rows, len(self.frame)).copy()
        for role, factor in self.roles:
            if role in _GROUPS:
                recoverable &= self.levels[factor].codes >= 0
            elif role not in ("outcome", "treatment"):
                recoverable &= ~self.variables[factor].missing
        if "weight" in self.extras:
            recoverable &= self.extras["weight"].values > 0
        indicators = [
            self.variables[f].column(f.text) for role, f in self.roles if role == "treatment"
        ]
        # With an indicator for each arm, the treatment is also unknown where both are 0.
        unknown_codes = [0] if len(indicators) == 2 else []
        for indicator in indicators:
            rows = rows & (indicator.isna() | indicator.isin(unknown_codes)).to_numpy(bool)
        return np.array([rows.sum(), recoverable.sum()], dtype=np.int64)

    def relearn(self, rows: Mask) -> None:
        """Let the transforms learn again, from the rows in use alone."""
        for factor, variable in self.variables.items():
            if variable.learned:
                self.variables[factor] = evaluate(factor, self.frame, self.request.scope, rows)

    def suspects(self, rows: Mask) -> Iterator[Suspect]:
        """The columns whose values in use may not mean what they seem to."""
        yield from self._suspects
        for factor, variable in self.variables.items():
            yield from variable.suspects(factor.text, rows)
        for name, values in self.extras.values():
            yield Suspect(name, "weights", values, rows)

    def groups(self, term: EffectTerm, rows: Mask) -> Groups:
        """The groups of a fixed effect, or of some judges, on the given rows."""
        return crossed(term.text, [self.levels[factor].groups(rows) for factor in term.factors])

    def endog_coding(self, rows: Mask) -> Coding:
        """How endogenous regressors that may be anything are coded."""
        return Coding.learn(
            self.formula.treatment, self.variables, rows, True, self.formula.controls
        )

    def design(self, sample: Sample, partitions: Sequence[Groups], codings: Codings) -> Design:
        """The parts, coded on the sample's rows."""
        formula, rows = self.formula, sample.used
        controls = codings.controls.columns(self.variables, rows)
        outcome = self._products(formula.outcome, self._numbers, rows)
        if self.request.treatment == "regressors":
            treatment = self._varying(self.endog_coding(rows), rows)
        else:
            treatment = self._products(formula.treatment, self._treatment, rows)
        if self.request.missing_outcome == "keep":
            treatment.values[np.isnan(outcome.values[:, 0])] = np.nan
        instruments = self._varying(codings.instruments, rows)
        modifiers = self._varying(codings.modifiers, rows)
        fixed_effects = []
        for term, groups in zip(formula.fixed_effects, partitions, strict=True):
            slopes = [np.asarray(self.variables[f].numbers(f.text, rows)) for f in term.slopes]
            fixed_effects.append(FixedEffect(groups, side_by_side(slopes, len(groups.codes))))
        extras = {
            role: _types.require_finite(values[rows], name)
            for role, (name, values) in self.extras.items()
        }
        for factor, variable in (self.effect_variables | self.variables).items():
            self.warnings.update(variable.rounding(factor.text))
        return Design(
            formula=formula.text,
            sample=sample,
            outcome=outcome,
            controls=controls,
            treatment=treatment,
            instruments=instruments,
            modifiers=modifiers,
            fixed_effects=tuple(fixed_effects),
            judges=tuple(self.groups(term, rows) for term in formula.judges),
            weights=extras.pop("weight", None),
            extras=extras,
            drop_singletons=self.request.drop_singletons,
        )

    def _levels(self, factor: Factor, labelling: Callable[..., Labelling]) -> Labelling:
        name = column_of(factor)
        if name and name in self.frame:
            levels = labelling(self.frame.column(name), name)
        else:
            variable = evaluate(factor, self.frame, self.request.scope)
            self.effect_variables[factor] = variable
            levels = labelling(variable.column(factor.text), factor.text)
            self._suspects += variable.suspects(factor.text, levels.codes >= 0)
        self.warnings.update(levels.warnings)
        return levels

    def _extra(self, role: str, values: Any) -> _Extra:
        argument = "weights" if role == "weight" else role
        column = _types.normalise(self.frame.aligned(values, argument))
        name = role if column.name is None else str(column.name)
        numbers = _types.as_numbers(column, name)
        negative = int((numbers < 0).sum()) if role == "weight" else 0
        if negative:
            raise InputError(
                f"The weights {name!r} are negative in {counted(negative, 'row')}. "
                "Correct them, or set them to zero to drop those rows."
            )
        if not _types.is_numeric(column):
            self._suspects.append(Suspect(name, "column", column, np.ones(len(column), bool)))
        return _Extra(name, numbers)

    def _varying(self, coding: Coding, rows: Mask) -> Columns:
        columns = coding.columns(self.variables, rows)
        empty = [name for name in map(term_name, coding.terms) if name not in columns.terms]
        if empty:
            raise InputError(f"{listing(empty)} has no variation in the sample. Leave it out.")
        return columns

    def _products(
        self, terms: tuple[Term, ...], read: Callable[[Factor, Mask], Floats], rows: Mask
    ) -> Columns:
        """One column for each term: the product of its factors, each (nobs,) as it is ``read``."""
        products = {}
        for term in terms:
            products[term_name(term)] = reduce(np.multiply, (read(factor, rows) for factor in term))
        return Columns.stack(products, int(np.count_nonzero(rows)))

    def _numbers(self, factor: Factor, rows: Mask) -> Floats:
        self.variables[factor].column(factor.text)  # There must be one only.
        return self.variables[factor].numbers(factor.text, rows)

    def _treatment(self, factor: Factor, rows: Mask) -> Floats:
        variable = self.variables[factor]
        if self.request.treatment == "score":
            return self._numbers(factor, rows)
        return _types.as_binary(on_rows(variable.column(factor.text), rows), factor.text)


def _undefined_term(term: str, rows_are_kept: bool) -> WarningText:
    outcome = "Their treatment counts as unknown." if rows_are_kept else "They were dropped."
    return WarningText(
        "undefined-term",
        InputWarning,
        f"{term!r} is undefined in {ROWS} whose inputs are present, as the log of a negative "
        f"number would be, or the first row of a lag inside a function of yours. {outcome}",
    )
