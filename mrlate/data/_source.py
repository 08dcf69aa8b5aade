"""Build a design from a formula and a frame, with one row mask for all of its parts.

A `Source` settles the sample and puts the design together. Its `Reading` evaluates the parts on one
frame, which is the whole of the data or a chunk of a scan.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from mrlate import _formula
from mrlate._errors import FormulaError, InputError, counted, listing, require_choice, require_flag
from mrlate._formula import Code, EffectTerm, Factor, Formula, Term, column_of, term_name
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import InputWarning, WarningText, quietly
from mrlate.data import _margins, _rank, _time, _values
from mrlate.data._coding import Coding, Columns, Recipe, with_slopes
from mrlate.data._design import Design, Sample
from mrlate.data._frame import UNREADABLE, Frame
from mrlate.data._groups import Labelling, crossed, has_singletons, read_clusters, read_groups
from mrlate.data._terms import (
    Variable,
    about_scope,
    evaluate,
    named_in,
    refuse_clash,
)
from mrlate.data._values import Suspect
from mrlate.linear._fixed_effects import singletons
from mrlate.linear._groups import Groups

# Each warning with the number of rows that it concerns, which adds up over the chunks of a scan.
CountedWarnings = dict[WarningText, int]
_GROUPS = "effect", "judge"  # The roles whose factors are labels.
OUTCOME = "outcome"  # Its role, which `Source.may_lack` may list.
_ROWS = "\0"  # In a warning, the place of a number of rows that is yet to be added up.
_LEAVE = "Make them one instrument: leave_out({})."


class Codings(NamedTuple):
    """How the parts that may hold categories are coded."""

    controls: Coding
    instruments: Coding
    modifiers: Coding

    @classmethod
    def learn(
        cls,
        formula: Formula,
        variables: Mapping[Factor, Variable],
        rows: Mask,
        intercept: bool = True,
    ) -> "Codings":
        """Settle the levels on the rows in use. Without an ``intercept``, instruments omit none."""
        return cls(
            Coding.learn(formula.controls, variables, rows, formula.intercept, ()),
            Coding.learn(formula.instruments, variables, rows, intercept, formula.controls, _LEAVE),
            Coding.learn(formula.modifiers, variables, rows, True, ()),
        )


@dataclass(frozen=True)
class Source:
    """A model's formula, data and arguments, from which its design is built.

    That is done once for the model, and again if a fit's clusters cost it rows.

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
        Whether a formula without an intercept gets one. If not, it is an error, unless the
        treatment is ``"regressors"``.
    predicts : bool
        Whether the design keeps the coding of its controls.
    missing_outcome : str
        ``"keep"`` makes the treatment unknown where the outcome is missing, and drops no row.
    may_lack : tuple of str
        The extras whose missing values cost no row, and stay NaN; or the `OUTCOME`.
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

    @property
    def needs_intercept(self) -> bool:
        """Whether the model is sure to have an intercept, or something that spans one."""
        is_optional = self.treatment == "regressors" and not self.add_intercept
        return not is_optional or self.formula.intercept or bool(self.formula.fixed_effects)

    def __post_init__(self) -> None:
        require_flag("drop_singletons", self.drop_singletons)
        require_choice("missing_outcome", self.missing_outcome, ("drop", "keep"))
        if len(self.frame):  # That of a scan is only its header.
            terms = {*self.formula.controls, *self.formula.instruments, *self.formula.modifiers}
            _rank.require_room(len(self.frame), len(terms))
        if self.formula.judges:
            refuse_clash({"leave_out": self.scope.get("leave_out")})
        _formula.refuse_reuse(self.formula)
        factors = (factor for _, factor in self.formula.factors())
        object.__setattr__(self, "scope", named_in(factors, self.frame, self.scope))
        refuse_clash(self.scope)

    @property
    def terms(self) -> list[str]:
        """The factors that are code, and so may deal with a column's odd values."""
        return [factor.text for _, factor in self.formula.factors() if factor.is_code]

    def draft(self) -> Any:
        """The design without clusters, or None if it has to wait until they are known."""
        return self.build()

    def build(self, clusters: Any = None, built: Design | None = None) -> Design:
        """The design. One already ``built`` is reused unless the clusters cost it rows."""
        if built and isinstance(clusters, str):
            for term, effect in zip(self.formula.fixed_effects, built.fixed_effects, strict=True):
                if term.factors == (Factor(clusters),) and clusters in self.frame:
                    return replace(built, clusters=(replace(effect.groups, name=clusters),))
        in_use = cache(lambda: self.frame.cut((built or self._design([])).sample.used))
        ways = read_clusters(clusters, self.frame, in_use)
        if built is not None and any(((way.codes < 0) & in_use()).any() for way in ways):
            self._require_unchanged(built)
            built = None
        built = built or self._design(ways)
        groups = tuple(way.groups(self.frame.cut(built.sample.used)) for way in ways)
        warnings = list(built.warnings)
        for way in ways:
            warnings += way.warnings
        for factor in (factor for _, factor in self.formula.factors() if factor.is_code):
            if Code(factor).lags_over_all_rows:
                has_groups = bool(ways or self.formula.fixed_effects)
                warnings += _time.about_lag(factor.text, self.frame.whole, has_groups)
        return replace(built, clusters=groups, warnings=tuple(dict.fromkeys(warnings)))

    def as_series(self, design: Design) -> Design:
        """The design for kernel errors, whose rows must be one series in order of time."""
        if not design.in_memory:
            return design
        found = _time.about_kernel(self.frame, self.frame.cut(design.sample.used))
        return replace(design, warnings=(*design.warnings, *found))

    def _design(self, ways: list[Labelling]) -> Design:
        """Evaluate every factor on all rows, settle the sample, then code the parts on it."""
        if not len(self.frame):
            raise InputError(
                "subset= leaves no rows." if len(self.frame.whole) else "The data have no rows."
            )
        reading = Reading(self, self.frame)
        sample, partitions = _without_singletons(reading, reading.sample(ways))
        if sample.dropped:
            reading.relearn(sample.used)
        codings = Codings.learn(self.formula, reading.variables, sample.used, self.needs_intercept)
        n_columns = sum(coding.width(reading.variables) for coding in codings)
        _rank.require_room(int(np.count_nonzero(sample.used)), n_columns)
        on_data = Sample(self.frame.whole.index, self.frame.spread(sample.used), sample.dropped)
        design = replace(reading.design(sample, partitions, codings), sample=on_data)
        warnings, terms = with_counts(reading.warnings), self.terms
        warnings += reading.about_lost_units()
        for suspect in reading.suspects(sample.used):
            warnings += suspect.warnings(terms)
        variables = reading.effect_variables | reading.variables
        for factor, variable in variables.items():
            warnings += _time.about_lag_within(factor.text, variable.units, self.frame.whole)
        _rank.require_solvable_slopes(design)
        if design.weighted:
            warnings += about_counts(design, reading.extras["weight"].name, self.frame)
        design = replace(design, warnings=tuple(warnings))
        endog = [reading.endog_coding(sample.used)] if self.treatment == "regressors" else []
        return self._finished(design, codings, variables, endog)

    def _finished(
        self,
        design: Design,
        codings: Codings,
        variables: Mapping[Factor, Variable],
        endog: Sequence[Coding] = (),
    ) -> Design:
        """Settle the intercept and the base levels, and add what new data would be read with."""
        formula, constant = self.formula, dict[str, float]()
        parts = {"instruments": codings.instruments} | ({"treatment": endog[0]} if endog else {})
        if not formula.intercept:
            if not self.predicts:
                design = _margins.beside_a_constant(design, codings.controls, variables)
            design, constant = self._with_intercept(design)
        if design.intercept and not self.predicts:
            design = _margins.without_spanned(
                design, {"controls": codings.controls, **parts}, variables
            )
        others = {
            factor: variables[factor].learned if factor in variables else {}
            for role, factor in formula.factors()
            if role in ("treatment", "slope", "effect")
        }
        recipe = None
        if self.treatment in ("partial", "regressors"):
            used = codings.controls, codings.modifiers, Coding((), True, {}, others), *endog
            kept = tuple(coding.within(self.scope, self.frame) for coding in used)
            recipe = Recipe(formula, kept, constant)
        exogenous = codings.controls.levels | codings.modifiers.levels
        about_dummies = dict.fromkeys(
            warning
            for each in (*codings, *endog)
            for warning in _about_dummies(each, variables, exogenous)
        )
        coding = codings.controls.within(self.scope, self.frame) if self.predicts else None
        warnings = (*about_scope(self.scope, self.frame), *design.warnings, *about_dummies)
        return replace(design, warnings=warnings, coding=coding, recipe=recipe)

    def _with_intercept(self, design: Design) -> tuple[Design, dict[str, float]]:
        """For a formula without one: the design, and the controls' multiples whose sum is one."""
        constant = _rank.constant_in(design)
        if constant:  # The intercept takes the place of the first column that is part of it.
            multiples = np.array([*constant.values()])
            keep = np.arange(len(multiples)) != multiples.nonzero()[0][0]
            return design.with_columns("controls", keep), constant
        if self.add_intercept or self.formula.fixed_effects:
            return design, {}
        if self.needs_intercept or self.formula.judges:
            raise FormulaError(
                "The formula removes the intercept, and the other terms do not span a constant. "
                "Only LinearIV, without leave_out(), fits such a model: leave out '0 +' or '- 1'."
            )
        if not (design.controls or design.treatment):
            raise FormulaError("The formula has no regressor. For a mean, write 'y ~ 1'.")
        return replace(design, intercept=False), {}

    def _require_unchanged(self, built: Design) -> None:
        """A model holds a view of the caller's data, which may have been edited since."""
        with quietly():
            rebuilt = self._design([])
        for now, then in zip(_arrays(rebuilt), _arrays(built), strict=True):
            if now.shape != then.shape or not np.allclose(now, then, 1e-10, 0, equal_nan=True):
                raise InputError(
                    "Rows without a cluster must be dropped, but the data, the weights or what "
                    "the formula calls have changed since the model was built. Build it again."
                )


def _arrays(design: Design) -> Iterator[np.ndarray]:
    parts = design.outcome, design.controls, design.treatment, design.instruments, design.modifiers
    yield from (part.values for part in parts)
    for effect in design.fixed_effects:
        yield from (effect.groups.codes, effect.slopes)
    yield from (groups.codes for groups in design.judges)
    yield from (design.sample.used, design.normalised_weights, *design.extras.values())


# Reading one frame.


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
        source: Source,
        frame: Frame,
        labelling: Callable[[pd.Series, str], Labelling] = read_groups,
    ) -> None:
        self.source, self.formula, self.frame = source, source.formula, frame
        self.warnings: Counter[WarningText] = Counter()
        self._suspects: list[Suspect] = []
        self.effect_variables: dict[Factor, Variable] = {}
        self.roles = list(self.formula.factors())
        factors = dict.fromkeys(factor for role, factor in self.roles if role not in _GROUPS)
        self.variables = {f: evaluate(f, frame, source.scope) for f in factors}
        self.levels = {f: self._levels(f, labelling) for role, f in self.roles if role in _GROUPS}
        self.extras = {role: self._extra(role, values) for role, values in source.extras.items()}
        if source.weights is not None:
            self.extras["weight"] = self._extra("weight", source.weights)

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
            if role == "treatment" and self.source.treatment != "regressors":
                kept = self.source.treatment != "complete"
            else:
                kept = role == "outcome" and self.source.missing_outcome == "keep"
                kept |= role in self.source.may_lack
                lost = int(np.count_nonzero(variable.undefined & sample.used))
                if lost:
                    self.warnings[_undefined_term(factor.text, kept)] += lost
            if not kept:
                sample = sample.without(variable.missing, reason)
        for role, extra in self.extras.items():
            if role not in self.source.may_lack:
                sample = sample.without(np.isnan(extra.values), f"missing {role}")
        if "weight" in self.extras:
            sample = sample.without(self.extras["weight"].values == 0, "zero weight")
        for way in ways:
            sample = sample.without(way.codes < 0, f"missing cluster: {way.name}")
        return sample

    def relearn(self, rows: Mask) -> None:
        """Let the transforms learn again, from the rows in use alone."""
        for factor, variable in self.variables.items():
            if variable.learned:
                self.variables[factor] = evaluate(factor, self.frame, self.source.scope, rows)

    def suspects(self, rows: Mask) -> Iterator[Suspect]:
        """The columns whose values in use may not mean what they seem to."""
        yield from self._suspects
        for factor, variable in self.variables.items():
            yield from variable.suspects(factor.text, rows)
        for name, values in self.extras.values():
            yield Suspect(name, "weights", values, rows)

    def about_lost_units(self) -> Iterator[WarningText]:
        """Warnings about a time of treatment that is missing for some units: the never treated."""
        roles = ["control", "instrument"] + ["treatment"] * (self.source.treatment == "regressors")
        for factor in dict.fromkeys(factor for role, factor in self.roles if role in roles):
            variable = self.variables[factor]
            if not (factor.is_code and variable.missing.any() and _may_time_an_event(variable)):
                continue
            units = {f.text: labelling.codes for f, labelling in self.levels.items()}
            for other, dummies in self.variables.items():
                if dummies.category and other != factor:
                    units[other.text] = _values.factorize(dummies.values)[0]
            for name, codes in units.items():
                if lost := _units_lost(variable, codes):
                    yield WarningText(
                        "lost-units",
                        InputWarning,
                        f"{factor.text!r} is missing in all rows of {lost:,} of the groups of "
                        f"{name!r}, which were dropped. If those were never treated, the "
                        "comparison group is gone. To keep it, fill the gaps with a time before "
                        "treatment, as in C(since.fillna(-1), Treatment(-1)) or "
                        "I(year >= start.fillna(np.inf)).",
                    )
                    break

    def groups(self, term: EffectTerm, rows: Mask) -> Groups:
        """The groups of a fixed effect, or of some judges, on the given rows."""
        return crossed(term.text, [self.levels[factor].groups(rows) for factor in term.factors])

    def endog_coding(self, rows: Mask) -> Coding:
        """How endogenous regressors that may be anything are coded."""
        formula, intercept = self.formula, self.source.needs_intercept
        return Coding.learn(formula.treatment, self.variables, rows, intercept, formula.controls)

    def design(self, sample: Sample, partitions: Sequence[Groups], codings: Codings) -> Design:
        """The parts, coded on the sample's rows."""
        formula, rows = self.formula, sample.used
        controls = codings.controls.columns(self.variables, rows)
        outcome = self._products(formula.outcome, self._numbers, rows)
        if self.source.treatment == "regressors":
            treatment = self._varying(self.endog_coding(rows), rows)
        else:
            treatment = self._products(formula.treatment, self._treatment, rows)
        if self.source.missing_outcome == "keep":
            treatment.values[np.isnan(outcome.values[:, 0])] = np.nan
        instruments = self._varying(codings.instruments, rows)
        modifiers = self._varying(codings.modifiers, rows)
        fixed_effects = [
            with_slopes(groups, term, self.variables, rows)
            for term, groups in zip(formula.fixed_effects, partitions, strict=True)
        ]
        extras = {
            role: _values.require_finite(values[rows], name)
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
            drop_singletons=self.source.drop_singletons,
            disputed=self._disputed(rows),
        )

    def _disputed(self, rows: Mask) -> Mask | None:
        """Where an ``agreement()`` of plain reports has them all, and is unknown all the same."""
        factors = [factor for term in self.formula.treatment for factor in term]
        if len(factors) != 1 or not re.fullmatch(r"agreement\([^()]*\)", factors[0].text):
            return None
        return np.broadcast_to(self.variables[factors[0]].undefined, rows.shape)[rows]

    def _levels(self, factor: Factor, labelling: Callable[..., Labelling]) -> Labelling:
        name = column_of(factor)
        if name and name in self.frame:
            levels = labelling(self.frame.column(name), name)
        else:
            variable = evaluate(factor, self.frame, self.source.scope)
            self.effect_variables[factor] = variable
            levels = labelling(variable.column(factor.text), factor.text)
            self._suspects += variable.suspects(factor.text, levels.codes >= 0)
        self.warnings.update(levels.warnings)
        return levels

    def _in_use(self) -> Mask:
        """The rows of a fit without weights or clusters."""
        warnings = self.warnings.copy()
        sample, _ = _without_singletons(self, self.sample(()))
        self.warnings = warnings
        return sample.used

    def _extra(self, role: str, values: Any) -> _Extra:
        argument = "weights" if role == "weight" else role
        in_use = self._in_use if role == "weight" else None
        column = _values.normalise(self.frame.aligned(values, argument, in_use))
        name = role if column.name is None else str(column.name)
        numbers = _values.as_numbers(column, name)
        negative = int((numbers < 0).sum()) if role == "weight" else 0
        if negative:
            raise InputError(
                f"The weights {name!r} are negative in {counted(negative, 'row')}. "
                "Correct them, or set them to zero to drop those rows."
            )
        if not _values.is_numeric(column):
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
        if self.source.treatment == "score":
            return self._numbers(factor, rows)
        return self.variables[factor].binary(factor.text, rows)


def _without_singletons(reading: Reading, sample: Sample) -> tuple[Sample, list[Groups]]:
    """The final sample, and the groups of each fixed effect in it."""
    rows = sample.used
    partitions = [
        reading.groups(term, rows) for term in reading.formula.fixed_effects if rows.any()
    ]
    if reading.source.drop_singletons and any(map(has_singletons, partitions)):
        alone = rows.copy()
        alone[rows] = singletons([groups.codes for groups in partitions], rows[rows])
        sample = sample.without(alone, "singleton")
        partitions = [groups.take(~alone[rows]) for groups in partitions if sample.used.any()]
    if not sample.used.any():
        raise nothing_left(sample.dropped)
    return sample, partitions


def nothing_left(dropped: Mapping[str, int]) -> InputError:
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    return InputError(f"No rows are left to fit the model on. Dropped: {reasons}.")


# Warnings about terms.


def with_counts(warnings: CountedWarnings) -> list[WarningText]:
    """The warnings, each with its number of rows in the place of `_ROWS`."""
    return [
        warning._reworded(warning.replace(_ROWS, counted(rows, "row")))
        for warning, rows in warnings.items()
    ]


def _about_dummies(
    coding: Coding, variables: Mapping[Factor, Variable], controls: Collection[Factor]
) -> Iterator[WarningText]:
    """Warnings about the dummies that nobody asked for."""
    for factor, levels in coding.levels.items():
        variable, is_control = variables[factor], factor in controls
        if not variable.category:
            yield from _values.about_dummies(variable.values, levels, factor.text, is_control)


def _may_time_an_event(variable: Variable) -> bool:
    """Whether a term is a comparison, or a category of periods before and after."""
    if variable.values.ndim > 1 or not _values.is_numeric(variable.values):
        return False
    values = variable.values[~variable.missing]
    return bool(
        values.min() < 0 <= values.max() if variable.category else values.isin([0, 1]).all()
    )


def _units_lost(variable: Variable, codes: Integers) -> int:
    """How many groups lack a term altogether, if it changes within the others and has no gaps."""
    rows = pd.DataFrame({"missing": variable.missing, "value": variable.values.to_numpy(float)})
    by_unit = rows[codes >= 0].groupby(codes[codes >= 0])
    share, changes = by_unit["missing"].mean(), by_unit["value"].nunique() > 1
    lost = share == 1
    return int(lost.sum()) if (share[~lost] == 0).all() and changes[~lost].any() else 0


def _undefined_term(term: str, rows_are_kept: bool) -> WarningText:
    outcome = "They count as missing." if rows_are_kept else "They were dropped."
    return WarningText(
        "undefined-term",
        InputWarning,
        f"{term!r} is undefined in {_ROWS} whose inputs are present, as the log of a negative "
        f"number would be, or the first row of a lag inside a function of yours. {outcome}",
    )


# Weights that count identical rows.

_COUNT_NAME = re.compile(r"_?(counts?|freq|frequency|freq_weights?|fw|fwt|fweights?)", re.I)
_GLIMPSE = 256  # Rows.
_MOST_CELLS = 50_000  # A longer frame is not searched for a table's pattern.


def about_counts(design: Design, name: str, frame: Frame) -> Iterator[WarningText]:
    """The warning, if the weights are whole numbers with a count's name, or those of a table."""
    weights = design.weights
    if weights is None or (weights[:_GLIMPSE] % 1).any():
        return
    if not (_COUNT_NAME.fullmatch(name) or _is_table(design, name, frame)):
        return
    if weights.max() == 1 or (weights % 1).any():
        return
    yield WarningText(
        "count-weights",
        InputWarning,
        f"The weights {name!r} look like counts of identical rows, but were used as sampling "
        f"weights: the standard errors are those of {design.nobs:,} observations, not of "
        f"{weights.sum():,.0f}. For counts, repeat the rows and give no weights: "
        f"data.iloc[np.repeat(range(len(data)), data[{name!r}].astype(int))]. If they are not "
        "counts, divide them by their mean to end this warning.",
    )


def _is_table(design: Design, name: str, frame: Frame) -> bool:
    """By the model's own columns or, since a table may have more, by those of the frame."""
    if design.nobs > _MOST_CELLS or len(design.outcome) > 1:
        return False
    outcome = design.outcome.values[:, 0]
    parts = design.treatment, design.instruments, design.controls
    ours = [column for part in parts for column in part.values.T]
    if any(map(_varies_freely, [outcome, *ours])):
        return False
    ours += [effect.groups.codes for effect in design.fixed_effects]
    first_rows = list(zip(*(each[:_GLIMPSE].tolist() for each in (outcome, *ours)), strict=True))
    if len(set(first_rows)) == len(first_rows) and _are_cells(outcome, ours):
        return True
    others = []
    try:
        for label in map(str, frame.names):
            if label not in (name, *design.outcome.names):
                others.append(frame.whole.column(label)[design.sample.used].reset_index(drop=True))
                if _varies_freely(others[-1]):
                    return False
        return _are_cells(outcome, others)
    except UNREADABLE:
        return False


def _are_cells(outcome: Floats, others: Iterable[Any]) -> bool:
    """Whether no two rows are alike, though many differ in their outcome alone.

    Where rows are observations, either some are alike, or something else tells them all apart.
    """
    nobs = len(outcome)
    cells = np.zeros(nobs, dtype=np.int64)
    for column in others:
        codes, labels = pd.factorize(column)
        cells, distinct = pd.factorize(cells * (len(labels) + 1) + codes)
        if len(distinct) > 0.75 * nobs:
            return False
    codes, labels = pd.factorize(outcome, use_na_sentinel=False)
    if not pd.Index(cells * len(labels) + codes).is_unique:
        return False
    sizes, shares = np.bincount(cells), np.bincount(codes) / nobs
    alike_by_chance = sizes @ (sizes - 1) / 2 * (shares @ shares)
    is_full = nobs >= 0.7 * len(sizes) * len(labels)
    return bool(is_full or alike_by_chance > 5)


def _varies_freely(values: Any) -> bool:
    head = values[:_GLIMPSE]
    return 2 * len(pd.unique(head)) > len(head)
