"""Build a design from a formula and a frame, with one row mask for all of its parts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, listing, require_choice, require_flag
from mrlate._typing import Floats, Integers, Mask
from mrlate.data import _rank
from mrlate.data._coding import Coding, numbers_of, on_rows, require_finite
from mrlate.data._columns import Columns
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import Variable, evaluate
from mrlate.data._frame import Frame
from mrlate.data._groups import group_codes, has_singletons, read_clusters
from mrlate.data._types import as_binary, as_numbers, tidy
from mrlate.formula import _rules
from mrlate.formula._formulaic import Factor, Term
from mrlate.formula._grammar import EffectTerm, Formula, term_name
from mrlate.formula._syntax import Code
from mrlate.linear._effects import Effect, singletons
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side


@dataclass(frozen=True)
class Source:
    """A model's formula, data and arguments, from which its design is built.

    Attributes
    ----------
    scope : mapping
        The caller's variables. Only those that the formula names are kept.
    extras : mapping
        Numeric columns outside the formula, each given as ``weights`` is.
    treatment : str
        ``"partial"`` keeps the rows whose treatment is missing, ``"complete"`` drops them, and
        ``"score"`` keeps them and allows any number.
    add_intercept : bool
        Whether a formula without an intercept gets one, in place of an error.
    predicts : bool
        Whether the design keeps the coding of its controls.
    missing_outcome : str
        ``"keep"`` makes the treatment unknown where the outcome is missing, and drops no row.
    """

    formula: Formula
    frame: Frame
    scope: Mapping[str, Any] = field(default_factory=dict)
    weights: Any = None
    extras: Mapping[str, Any] = field(default_factory=dict)
    treatment: Literal["partial", "complete", "score"] = "complete"
    drop_singletons: bool = True
    add_intercept: bool = False
    predicts: bool = False
    missing_outcome: str = "drop"

    def __post_init__(self) -> None:
        require_flag("drop_singletons", self.drop_singletons)
        require_choice("missing_outcome", self.missing_outcome, ("drop", "keep"))
        _rules.refuse_reuse(self.formula)
        factors = [f for _, f in self.formula.factors() if f.is_code or f.text not in self.frame]
        codes = [Code(factor) for factor in factors]
        names = {name for code in codes for name in code.variables if name not in self.frame}
        names = names.union(*(code.functions for code in codes))
        object.__setattr__(self, "scope", {n: self.scope[n] for n in names if n in self.scope})

    def build(self, clusters: Any = None, built: Design | None = None) -> Design:
        """The design. One already ``built`` is reused unless the clusters cost it rows."""
        if built and isinstance(clusters, str):
            for term, effect in zip(self.formula.effects, built.effects, strict=True):
                if term.factors == (Factor(clusters),) and clusters in self.frame:
                    return replace(built, clusters=(replace(effect.groups, name=clusters),))
        ways = read_clusters(clusters, self.frame)
        if built is None or any(((codes < 0) & built.sample.used).any() for _, codes in ways):
            built = _Builder(self).design(ways)
        rows = built.sample.used
        groups = tuple(Groups.from_codes(name, on_rows(codes, rows)) for name, codes in ways)
        return replace(built, clusters=groups)


class _Builder:
    """Evaluates every factor on all rows, settles the sample, then codes the parts on it."""

    def __init__(self, source: Source) -> None:
        self.source, self.formula, self.frame = source, source.formula, source.frame
        if not len(self.frame):
            raise InputError("The data have no rows.")
        factors = dict.fromkeys(f for role, f in self.formula.factors() if role != "effect")
        self.variables = {factor: self._evaluate(factor) for factor in factors}
        self.levels = {f: self._levels(f) for e in self.formula.effects for f in e.factors}
        given = {**source.extras, **({} if source.weights is None else {"weight": source.weights})}
        self.extras = {role: self._extra(role, values) for role, values in given.items()}
        self.notes: list[str] = []

    def design(self, ways: list[tuple[str, Integers]]) -> Design:
        source, formula = self.source, self.formula
        sample, groups = self._without_singletons(self._sample(ways))
        rows, unknown_dropped = sample.used, self._unknown_dropped()
        if sample.dropped:
            learners = [factor for factor, variable in self.variables.items() if variable.learned]
            self.variables |= {factor: self._evaluate(factor, rows) for factor in learners}
        coding = Coding.learn(
            formula.controls, self.variables, rows, source.scope, formula.intercept
        )
        controls = coding.columns(self.variables, rows)
        if not formula.intercept:
            optional = source.add_intercept or bool(formula.effects)
            controls = _rank.without_constant(controls, optional)
        extras = {role: require_finite(values[rows], role) for role, values in self.extras.items()}
        outcome = self._products(formula.outcome, self._outcome, rows)
        treatment = self._products(formula.treatment, self._treatment, rows)
        if source.missing_outcome == "keep":
            treatment.values[np.isnan(outcome.values[:, 0])] = np.nan
        return Design(
            formula=formula.text,
            sample=sample,
            outcome=outcome,
            controls=controls,
            treatment=treatment,
            instruments=self._coded(formula.instruments, rows),
            modifiers=self._coded(formula.modifiers, rows),
            effects=self._effects(groups, rows),
            weights=extras.pop("weight", None),
            extras=extras,
            coding=coding if source.predicts else None,
            drop_singletons=source.drop_singletons,
            notes=tuple(self.notes),
            unknown_dropped=unknown_dropped,
        )

    def _unknown_dropped(self) -> int:
        """Count the rows that are dropped for want of an outcome, and lack a treatment too."""
        outcomes = (self.variables[f].missing for term in self.formula.outcome for f in term)
        rows = reduce(np.logical_or, outcomes)
        if self.source.missing_outcome == "keep" or not rows.any():
            return 0
        marks = [self.variables[f] for term in self.formula.treatment for f in term]
        for mark in marks:
            unmarked = (
                len(marks) == 2 and mark.values.ndim == 1 and mark.values.isin([0]).to_numpy()
            )
            rows = rows & (mark.missing | unmarked)
        return int(rows.sum())

    def _evaluate(self, factor: Factor, rows: Mask | None = None) -> Variable:
        return evaluate(factor, self.frame, self.source.scope, rows)

    def _levels(self, factor: Factor) -> Integers:
        name = getattr(Code(factor).core, "id", "")
        if name and name in self.frame:
            return group_codes(self.frame.column(name))
        return group_codes(_one_column(factor, self._evaluate(factor)))

    def _extra(self, role: str, values: Any) -> Floats:
        column = self.frame.aligned(values, "weights" if role == "weight" else role)
        name = role if column.name is None else str(column.name)
        numbers = as_numbers(tidy(column), name)
        if role == "weight" and (negative := int((numbers < 0).sum())):
            raise InputError(
                f"The weights {name!r} are negative in {counted(negative, 'row')}. "
                "Correct them, or set them to zero to drop those rows."
            )
        return numbers

    def _sample(self, ways: list[tuple[str, Integers]]) -> Sample:
        sample = Sample(self.frame.index, np.ones(len(self.frame), dtype=bool))
        for role, factor in self.formula.factors():
            reason = f"missing {role}: {factor.text}"
            if role == "effect":
                sample = sample.without(self.levels[factor] < 0, reason)
            elif role == "outcome" and self.source.missing_outcome == "keep":
                self._note_undefined(factor, sample.used, "Their treatment counts as unknown.")
            elif self.variables[factor].extent:
                continue
            elif role != "treatment" or self.source.treatment == "complete":
                if role != "treatment":
                    self._note_undefined(factor, sample.used, "They were dropped.")
                sample = sample.without(self.variables[factor].missing, reason)
        for role, values in self.extras.items():
            sample = sample.without(np.isnan(values), f"missing {role}")
        if "weight" in self.extras:
            sample = sample.without(self.extras["weight"] == 0, "zero weight")
        for name, codes in ways:
            sample = sample.without(codes < 0, f"missing cluster: {name}")
        return sample

    def _without_singletons(self, sample: Sample) -> tuple[Sample, list[Groups]]:
        """The final sample, and the groups of each effect in it."""
        rows = sample.used
        groups = [self._groups(term, rows) for term in self.formula.effects if rows.any()]
        if self.source.drop_singletons and any(map(has_singletons, groups)):
            alone = rows.copy()
            alone[rows] = singletons([each.codes for each in groups], rows[rows])
            sample = sample.without(alone, "singleton")
            groups = [each.take(~alone[rows]) for each in groups if sample.used.any()]
        if not sample.used.any():
            reasons = "; ".join(f"{count:,} {reason}" for reason, count in sample.dropped.items())
            raise InputError(f"No rows are left to fit the model on. Dropped: {reasons}.")
        return sample, groups

    def _note_undefined(self, factor: Factor, rows: Mask, consequence: str) -> None:
        undefined = self.variables[factor].undefined
        if lost := 0 if undefined is None else int((undefined & rows).sum()):
            self.notes.append(
                f"{factor.text!r} is undefined in {counted(lost, 'row')} whose inputs are "
                f"present, as the log of a negative number would be. {consequence}"
            )

    def _groups(self, term: EffectTerm, rows: Mask) -> Groups:
        parts = [Groups.from_codes(f.text, on_rows(self.levels[f], rows)) for f in term.factors]
        return replace(reduce(Groups.crossed, parts), name=term.text)

    def _effects(self, partitions: list[Groups], rows: Mask) -> tuple[Effect, ...]:
        effects = []
        for term, groups in zip(self.formula.effects, partitions, strict=True):
            slopes = [np.asarray(numbers_of(f, self.variables[f], rows)) for f in term.slopes]
            effects.append(Effect(groups, side_by_side(slopes, len(groups.codes))))
        return tuple(effects)

    def _coded(self, terms: tuple[Term, ...], rows: Mask) -> Columns:
        columns = Coding.learn(terms, self.variables, rows, {}).columns(self.variables, rows)
        if empty := [term_name(term) for term in terms if term_name(term) not in columns.terms]:
            raise InputError(f"{listing(empty)} has no variation in the sample. Leave it out.")
        return columns

    def _products(
        self, terms: tuple[Term, ...], read: Callable[[Factor, Mask], Floats], rows: Mask
    ) -> Columns:
        products = {term_name(t): reduce(np.multiply, (read(f, rows) for f in t)) for t in terms}
        return Columns.stack(products, int(np.count_nonzero(rows)))

    def _outcome(self, factor: Factor, rows: Mask) -> Floats:
        variable = self.variables[factor]
        return numbers_of(factor, replace(variable, values=_one_column(factor, variable)), rows)

    def _treatment(self, factor: Factor, rows: Mask) -> Floats:
        variable = self.variables[factor]
        if variable.filled:
            self.notes.append(
                f"{factor.text!r} gives a treatment to {counted(variable.filled, 'row')} whose "
                "input is missing. If they should be unknown, return NaN for them."
            )
        if self.source.treatment == "score":
            return self._outcome(factor, rows)
        return as_binary(on_rows(_one_column(factor, variable), rows), factor.text)


def _one_column(factor: Factor, variable: Variable) -> pd.Series:
    """A factor's only column, with NaN wherever it is missing."""
    column = variable.values
    if column.ndim != 1:
        raise InputError(f"{factor.text!r} yields several columns where one is needed.")
    if not factor.is_code or not variable.missing.any():
        return column
    exact = column.astype("Int64") if column.dtype.kind in "bi" else column
    return exact.mask(variable.missing)
