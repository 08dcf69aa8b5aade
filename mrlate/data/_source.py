"""Build a design from a formula and a frame, with one row mask for all of its parts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal

import numpy as np

from mrlate._errors import InputError, counted, listing, quietly, require_choice, require_flag
from mrlate._typing import Floats, Mask
from mrlate.data import _doubts, _rank, _types
from mrlate.data._coding import Coding
from mrlate.data._columns import Columns
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import evaluate, on_rows
from mrlate.data._frame import Frame
from mrlate.data._groups import Labelling, crossed, has_singletons, read_clusters, read_groups
from mrlate.data._recipe import Recipe
from mrlate.data._scope import about_scope, named_in
from mrlate.formula import _rules
from mrlate.formula._formulaic import Factor, Term
from mrlate.formula._grammar import EffectTerm, Formula, term_name
from mrlate.formula._syntax import column_of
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
    may_lack : tuple of str
        The extras whose missing values cost no row, and stay NaN.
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
    may_lack: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_flag("drop_singletons", self.drop_singletons)
        require_choice("missing_outcome", self.missing_outcome, ("drop", "keep"))
        _rules.refuse_reuse(self.formula)
        factors = (factor for _, factor in self.formula.factors())
        object.__setattr__(self, "scope", named_in(factors, self.frame, self.scope))

    def build(self, clusters: Any = None, built: Design | None = None) -> Design:
        """The design. One already ``built`` is reused unless the clusters cost it rows."""
        if built and isinstance(clusters, str):
            for term, effect in zip(self.formula.effects, built.effects, strict=True):
                if term.factors == (Factor(clusters),) and clusters in self.frame:
                    return replace(built, clusters=(replace(effect.groups, name=clusters),))
        ways = read_clusters(clusters, self.frame)
        if built is not None and any(((way.codes < 0) & built.sample.used).any() for way in ways):
            self._require_unchanged(built)
            built = None
        built = built or _Builder(self).design(ways)
        groups = (way.groups(built.sample.used) for way in ways)
        notes = dict.fromkeys([*built.notes, *(note for way in ways for note in way.notes)])
        return replace(built, clusters=tuple(groups), notes=tuple(notes))

    def _require_unchanged(self, built: Design) -> None:
        """A model holds a view of the caller's data, which may have been edited since."""
        with quietly():
            again = _Builder(self).design([])
        for now, then in zip(_arrays(again), _arrays(built), strict=True):
            if now.shape != then.shape or not np.allclose(now, then, 1e-10, 0, equal_nan=True):
                raise InputError(
                    "Rows without a cluster must be dropped, but the data, the weights or what "
                    "the formula calls have changed since the model was built. Build it again."
                )


def _arrays(design: Design) -> Iterator[np.ndarray]:
    parts = design.outcome, design.controls, design.treatment, design.instruments, design.modifiers
    yield from (part.values for part in parts)
    for effect in design.effects:
        yield from (effect.groups.codes, effect.slopes)
    yield from (design.sample.used, design.shares, *design.extras.values())


class _Builder:
    """Evaluates every factor on all rows, settles the sample, then codes the parts on it."""

    def __init__(self, source: Source) -> None:
        self.source, self.formula, self.frame = source, source.formula, source.frame
        if not len(self.frame):
            raise InputError("The data have no rows.")
        self.notes = list(about_scope(source.scope, self.frame))
        self.roles = list(self.formula.factors())
        self.terms = [factor.text for _, factor in self.roles if factor.is_code]
        factors = dict.fromkeys(factor for role, factor in self.roles if role != "effect")
        self.variables = {f: evaluate(f, self.frame, source.scope) for f in factors}
        self.levels = {f: self._levels(f) for role, f in self.roles if role == "effect"}
        given = {**source.extras, **({} if source.weights is None else {"weight": source.weights})}
        self.extras = {role: self._extra(role, values) for role, values in given.items()}

    def design(self, ways: list[Labelling]) -> Design:
        source, formula = self.source, self.formula
        sample, partitions = self._without_singletons(self._sample(ways))
        self.rows = rows = sample.used
        unknown_dropped = self._unknown_dropped()
        for factor, variable in self.variables.items():
            if variable.learned and sample.dropped:
                self.variables[factor] = evaluate(factor, self.frame, source.scope, rows)
        coding, controls = self._coded(formula.controls, formula.intercept)
        constant: dict[str, float] = {}
        if not formula.intercept:
            optional = source.add_intercept or bool(formula.effects)
            controls, constant = _rank.without_constant(controls, optional)
        outcome = self._products(formula.outcome, self._numbers)
        treatment = self._products(formula.treatment, self._treatment)
        if source.missing_outcome == "keep":
            treatment.values[np.isnan(outcome.values[:, 0])] = np.nan
        instruments = self._varying(formula.instruments, beside=formula.controls)[1]
        varied, modifiers = self._varying(formula.modifiers)
        effects = []
        for term, groups in zip(formula.effects, partitions, strict=True):
            slopes = [np.asarray(self.variables[f].numbers(f.text, rows)) for f in term.slopes]
            effects.append(Effect(groups, side_by_side(slopes, len(groups.codes))))
        for factor, variable in self.variables.items():
            self.notes += variable.doubts(factor.text, rows, self.terms)
        extras = {}
        for role, (name, values) in self.extras.items():
            extras[role] = _types.require_finite(values[rows], name)
            self.notes += _doubts.about_numbers(extras[role], name)
        return Design(
            formula=formula.text,
            sample=sample,
            outcome=outcome,
            controls=controls,
            treatment=treatment,
            instruments=instruments,
            modifiers=modifiers,
            effects=tuple(effects),
            weights=extras.pop("weight", None),
            extras=extras,
            coding=coding.within(source.scope, self.frame) if source.predicts else None,
            drop_singletons=source.drop_singletons,
            notes=tuple(self.notes),
            unknown_dropped=unknown_dropped,
            recipe=self._recipe(coding, varied, constant)
            if source.treatment == "partial"
            else None,
        )

    def _recipe(self, controls: Coding, modifiers: Coding, constant: dict[str, float]) -> Recipe:
        others = {
            factor: self.variables[factor].learned if role != "effect" else {}
            for role, factor in self.roles
            if role in ("treatment", "slope", "effect")
        }
        codings = controls, modifiers, Coding((), True, {}, others)
        kept = tuple(coding.within(self.source.scope, self.frame) for coding in codings)
        return Recipe(self.formula, kept, constant)

    def _levels(self, factor: Factor) -> Labelling:
        name = column_of(factor)
        if name and name in self.frame:
            levels = read_groups(self.frame.column(name), name)
        else:
            variable = evaluate(factor, self.frame, self.source.scope)
            levels = read_groups(variable.column(factor.text), factor.text)
            self.notes += variable.doubts(factor.text, levels.codes >= 0, self.terms)
        self.notes += levels.notes
        return levels

    def _extra(self, role: str, values: Any) -> tuple[str, Floats]:
        column = _types.tidy(self.frame.aligned(values, "weights" if role == "weight" else role))
        name = role if column.name is None else str(column.name)
        numbers = _types.as_numbers(column, name)
        if role == "weight" and (negative := int((numbers < 0).sum())):
            raise InputError(
                f"The weights {name!r} are negative in {counted(negative, 'row')}. "
                "Correct them, or set them to zero to drop those rows."
            )
        if not _types.is_numeric(column):
            self.notes += _doubts.about_column(column, name)
        return name, numbers

    def _sample(self, ways: list[Labelling]) -> Sample:
        sample = Sample(self.frame.index, np.ones(len(self.frame), dtype=bool))
        for role, factor in self.roles:
            reason = f"missing {role}: {factor.text}"
            if role == "effect":
                sample = sample.without(self.levels[factor].codes < 0, reason)
            elif (variable := self.variables[factor]).plain:
                continue
            elif role == "treatment":
                drops = self.source.treatment == "complete"
                sample = sample.without(variable.missing, reason) if drops else sample
            else:
                kept = role == "outcome" and self.source.missing_outcome == "keep"
                if lost := int(np.count_nonzero(variable.undefined & sample.used)):
                    self.notes.append(
                        f"{factor.text!r} is undefined in {counted(lost, 'row')} whose inputs are "
                        "present, as the log of a negative number would be. "
                        + ("Their treatment counts as unknown." if kept else "They were dropped.")
                    )
                sample = sample if kept else sample.without(variable.missing, reason)
        for role, (_, values) in self.extras.items():
            if role not in self.source.may_lack:
                sample = sample.without(np.isnan(values), f"missing {role}")
        if "weight" in self.extras:
            sample = sample.without(self.extras["weight"][1] == 0, "zero weight")
        for way in ways:
            sample = sample.without(way.codes < 0, f"missing cluster: {way.name}")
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

    def _groups(self, term: EffectTerm, rows: Mask) -> Groups:
        return crossed(term.text, [self.levels[factor].groups(rows) for factor in term.factors])

    def _unknown_dropped(self) -> int:
        """Count the rows that are dropped for want of an outcome, and lack a treatment too."""
        outcomes = (self.variables[f].missing for role, f in self.roles if role == "outcome")
        rows = reduce(np.logical_or, outcomes)
        if self.source.missing_outcome == "keep" or not rows.any():
            return 0
        marks = [self.variables[f].column(f.text) for role, f in self.roles if role == "treatment"]
        for mark in marks:
            rows = rows & (mark.isna() | mark.isin([0] if len(marks) == 2 else [])).to_numpy(bool)
        return int(rows.sum())

    def _coded(
        self, terms: tuple[Term, ...], intercept: bool, beside: tuple[Term, ...] = ()
    ) -> tuple[Coding, Columns]:
        coding = Coding.learn(terms, self.variables, self.rows, intercept, beside)
        for factor, levels in coding.levels.items():
            if not (variable := self.variables[factor]).category:
                self.notes += _doubts.about_dummies(variable.values, levels, factor.text)
        return coding, coding.columns(self.variables, self.rows)

    def _varying(
        self, terms: tuple[Term, ...], beside: tuple[Term, ...] = ()
    ) -> tuple[Coding, Columns]:
        coding, columns = self._coded(terms, True, beside)
        if empty := [term_name(term) for term in terms if term_name(term) not in columns.terms]:
            raise InputError(f"{listing(empty)} has no variation in the sample. Leave it out.")
        return coding, columns

    def _products(self, terms: tuple[Term, ...], read: Callable[[Factor], Floats]) -> Columns:
        products = {term_name(term): reduce(np.multiply, map(read, term)) for term in terms}
        return Columns.stack(products, int(np.count_nonzero(self.rows)))

    def _numbers(self, factor: Factor) -> Floats:
        self.variables[factor].column(factor.text)  # There must be one only.
        return self.variables[factor].numbers(factor.text, self.rows)

    def _treatment(self, factor: Factor) -> Floats:
        variable = self.variables[factor]
        if variable.filled:
            self.notes.append(
                f"{factor.text!r} gives a treatment to {counted(variable.filled, 'row')} whose "
                "input is missing. If they should be unknown, return NaN for them."
            )
        if self.source.treatment == "score":
            return self._numbers(factor)
        return _types.as_binary(on_rows(variable.column(factor.text), self.rows), factor.text)
