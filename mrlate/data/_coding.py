"""Code evaluated terms as named columns of numbers, in a way that can be repeated on new data."""

import importlib
import math
import pickle
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import types
from formulaic.transforms import C

from mrlate._errors import InputError, listing, plain
from mrlate._formula import (
    Code,
    EffectTerm,
    Factor,
    Formula,
    Term,
    column_of,
    explained,
    is_margin,
    term_name,
)
from mrlate._limits import MOST_TERMS
from mrlate._stored._state import Absent, set_state
from mrlate._typing import Floats, Mask
from mrlate._warnings import InputWarning, WarningText, warn
from mrlate.data import _rowwise, _time, _values
from mrlate.data._frame import Frame
from mrlate.data._groups import as_text, read_groups
from mrlate.data._terms import (
    Variable,
    about_scope,
    columns_in,
    evaluate,
    named_in,
    on_rows,
    refuse_clash,
)
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side, take_rows

# Columns.


@dataclass(frozen=True)
class Columns:
    """A column-major matrix (nobs, m), with each column's name and the term that it came from."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]

    @classmethod
    def stack(cls, columns: Mapping[str, Floats], nobs: int) -> "Columns":
        """Copy single columns, each (nobs,), into a matrix."""
        return cls(side_by_side(list(columns.values()), nobs), tuple(columns), tuple(columns))

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: Mask) -> "Columns":
        """The same columns on fewer rows."""
        return Columns(take_rows(self.values, rows), self.names, self.terms)

    def joined(self, other: "Columns") -> "Columns":
        """These columns, then the other's."""
        values = side_by_side([self.values, other.values], len(self.values))
        return Columns(values, self.names + other.names, self.terms + other.terms)

    def named(self, names: Sequence[str]) -> Floats:
        """The values of some columns, (nobs, names)."""
        return self.values[:, [self.names.index(name) for name in names]]

    def select(self, keep: Mask) -> "Columns":
        """The columns that a mask (m,) keeps."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        values = self.values
        if not isinstance(values, Absent):
            values = np.asfortranarray(values[:, positions])
        return Columns(
            values,
            tuple(self.names[position] for position in positions),
            tuple(self.terms[position] for position in positions),
        )


# Spelt so that formulaic cannot confuse it with a column named 1.
_INTERCEPT = types.Term([types.Factor("(1)", eval_method="literal")])
_WIDE = 50  # Levels.


def expand(terms: Sequence[Term], values: Mapping[str, Any], nobs: int, intercept: bool) -> Columns:
    """Code terms whose factors are evaluated and complete. The intercept is not returned."""
    crossed = {factor for term in terms if len(term) > 1 for factor in term}
    # A number that stands by itself is its own column. formulaic would copy it twice more.
    numbers = {
        term: Columns(values[term[0].text][:, None], (term[0].text,), (term[0].text,))
        for term in terms
        if term[0] not in crossed and isinstance(values[term[0].text], np.ndarray)
    }
    others = [term for term in terms if term not in numbers]
    coded = numbers | (_by_formulaic(others, values, nobs, intercept) if others else {})
    parts = [coded[term] for term in terms]
    matrix, start = np.empty((nobs, sum(map(len, parts))), order="F"), 0
    for part in parts:
        place, start = matrix[:, start : start + len(part)], start + len(part)
        if isinstance(part.values, np.ndarray):
            place[:] = part.values
        else:
            part.values.toarray(out=place)
    return Columns(
        matrix,
        tuple(name for part in parts for name in part.names),
        tuple(term for part in parts for term in part.terms),
    )


def _by_formulaic(
    terms: Sequence[Term], values: Mapping[str, Any], nobs: int, intercept: bool
) -> dict[Term, Columns]:
    """Each term's columns, with the levels left out that the others make redundant.

    With a category of many levels they are sparse, so that its dummies are held only once.
    """
    factors = (values[factor.text] for term in terms for factor in term)
    is_wide = any(len(each.cat.categories) > _WIDE for each in factors if hasattr(each, "cat"))
    formula = [types.Term(types.Factor(f.text, eval_method="lookup") for f in t) for t in terms]
    if intercept:
        formula.insert(0, _INTERCEPT)
    with explained(f"Cannot code the terms {' + '.join(map(term_name, terms))!r}"):
        matrix = SimpleFormula(formula, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(nobs)),
            context=values,
            output="sparse" if is_wide else "numpy",
            na_action="ignore",
        )
    start = 1 if intercept else 0
    coded = {}
    for term, part in zip(terms, (matrix.model_spec.structure or [])[start:], strict=True):
        width = len(part.columns)
        block = matrix.__wrapped__[:, start : start + width]
        coded[term] = Columns(block, tuple(part.columns), (term_name(term),) * width)
        start += width
    return coded


# Coding.

MAX_COLUMNS = 1000


@dataclass(frozen=True)
class Coding:
    """What a set of terms learned from the sample: each category's levels, each spline's knots."""

    terms: tuple[Term, ...]
    intercept: bool
    levels: dict[Factor, list[Any]]
    learned: dict[Factor, dict[int, dict[str, Any]]]
    scope: dict[str, Any] = field(default_factory=dict)
    lost: tuple[str, ...] = ()  # The caller's variables that could not be stored.
    yes: dict[str, str] = field(default_factory=dict)  # The label that a yes/no factor read as 1.
    margins: tuple[Term, ...] = ()  # Controls that the terms are products of, and do not repeat.
    unused: dict[Factor, list[Any]] = field(default_factory=dict)  # Levels of dropped rows alone.

    @classmethod
    def learn(
        cls,
        terms: tuple[Term, ...],
        variables: Mapping[Factor, Variable],
        rows: Mask,
        intercept: bool,
        beside: tuple[Term, ...],
        remedy: str = "Absorb it instead: '| {}'.",
    ) -> "Coding":
        """Settle which factors are categories, and their levels, on the rows in use.

        A yes/no is the number 1/0 where that spans the same columns as a category would: where
        each of its terms is also there without it, among these terms or those ``beside`` them.
        The ``remedy`` for too many dummies takes the name of their category.
        """
        factors = dict.fromkeys(factor for term in terms for factor in term)
        nesting = _nesting_factors(terms, beside, intercept)
        levels, yes = {}, {}
        for factor in factors:
            labels = _levels(factor.text, variables[factor], rows, factor in nesting)
            if isinstance(labels, list):
                levels[factor] = labels
            elif isinstance(labels, str):
                yes[factor.text] = labels
        sizes = {term: n_columns(term, levels) for term in terms}
        if sum(size for size in sizes.values() if size > 1) > MAX_COLUMNS:
            largest = max(sizes, key=sizes.__getitem__)
            category = ":".join(next(iter(Code(f).variables), f.text) for f in largest)
            raise InputError(
                f"{term_name(largest)!r} has {sizes[largest]:,} levels, and a part of a formula "
                f"may make at most {MAX_COLUMNS:,} dummies. {remedy.format(category)}"
            )
        learned = {factor: variables[factor].learned for factor in factors}
        own = set(map(frozenset, terms))
        margins = tuple(t for t in beside if is_margin(t, terms) and frozenset(t) not in own)
        unused = {f: _unused(variables[f], rows, levels[f]) for f in levels if not rows.all()}
        margins = margins if levels else ()
        return cls(terms, intercept, levels, learned, yes=yes, margins=margins, unused=unused)

    def width(self, variables: Mapping[Factor, Variable]) -> int:
        """The least number of columns. It refuses the products of splines that make too many."""
        widths = {f: math.prod(variables[f].values.shape[1:]) for f in self.learned}
        widths |= {factor: len(levels) - 1 for factor, levels in self.levels.items()}
        sizes = {term: math.prod(widths[factor] for factor in term) for term in self.terms}
        if sum(size for size in sizes.values() if size > 1) > MOST_TERMS:
            largest = max(sizes, key=sizes.__getitem__)
            raise InputError(
                f"{term_name(largest)!r} makes {sizes[largest]:,} columns, and such terms may make "
                f"at most {MOST_TERMS:,} in all. Give its factors fewer degrees of freedom."
            )
        return sum(sizes.values())

    def within(self, scope: Mapping[str, Any], frame: Frame) -> "Coding":
        """Keep the caller's functions and settings that the terms use, and leave its data."""
        kept = {
            name: value
            for name, value in named_in(self.learned, frame, scope).items()
            if not (isinstance(value, pd.DataFrame) or frame.takes(value))
        }
        return replace(self, scope=kept)

    def columns(self, variables: Mapping[Factor, Variable], rows: Mask) -> Columns:
        """The terms' columns on the given rows (a mask of the frame's), without an intercept."""
        values = {f.text: self._values(f, variables[f], rows) for f in self.learned}
        terms, nobs = self.margins + self.terms, int(np.count_nonzero(rows))
        columns = expand(terms, values, nobs, self.intercept)
        repeated = set(map(term_name, self.margins))
        return columns.select(np.array([term not in repeated for term in columns.terms], bool))

    def apply(self, frame: Frame, scope: Mapping[str, Any]) -> tuple[Columns, Mask]:
        """Code new data as the sample was coded; also say which rows were complete."""
        variables, rows = self.variables(frame, scope), np.ones(len(frame), dtype=bool)
        for factor, variable in variables.items():
            rows &= ~variable.missing
            if self.unused.get(factor):
                rows &= ~variable.values.isin(self.unused[factor]).to_numpy()
        warnings: list[WarningText] = []
        for factor, variable in variables.items():
            for suspect in variable.suspects(factor.text, rows):
                warnings += suspect.warnings()
            warnings += variable.rounding(factor.text)
        warn(*dict.fromkeys(warnings))
        return self.columns(variables, rows), rows

    def variables(self, frame: Frame, scope: Mapping[str, Any]) -> dict[Factor, Variable]:
        """Evaluate the factors on new data, with what they learned from the sample."""
        if not len(frame):
            raise InputError("The data have no rows.")
        known = named_in(self.learned, frame, ChainMap(self.scope, dict(scope), self._stand_ins()))
        refuse_clash({name: known[name] for name in known.keys() - {*self.scope, *self.lost}})
        warn(*about_scope(known, frame))
        variables = {}
        for factor, learned in self.learned.items():
            if factor.is_code:
                warn(*_about_other_rows(Code(factor), frame, known))
            variables[factor] = evaluate(factor, frame, known, learned=learned)
            warn(*_time.about_lag_within(factor.text, variables[factor].units, frame))
        return variables

    def _values(self, factor: Factor, variable: Variable, rows: Mask) -> Any:
        if factor not in self.levels:
            return variable.numbers(factor.text, rows)
        levels = self.levels[factor]
        are_answers = not variable.category and None not in map(_values.answer, levels)
        key = _values.answer if are_answers else _values.readable
        position = {key(level): number for number, level in enumerate(levels)}
        codes, labels = _values.factorize(on_rows(variable.values, rows))
        unseen = [label for label in labels if key(label) not in position]
        if unseen:
            raise InputError(
                f"{factor.text!r} holds {listing(unseen)}, which is not among its levels "
                f"({listing(levels)}). Recode those rows, or leave them out."
            )
        codes = np.array([position[key(label)] for label in labels], dtype=int)[codes]
        categories = pd.Index(levels, dtype=object, tupleize_cols=False)
        contrasts = variable.category.contrasts if variable.category else None
        return C(pd.Series(pd.Categorical.from_codes(codes, categories)), contrasts)

    def _stand_ins(self) -> dict[str, Any]:
        """These keep a built-in transform from taking the place of a lost one of the same name."""
        reason = "{!r} could not be stored with the results. Define it again as it was."
        return {name: Absent(reason.format(name)) for name in self.lost}

    def __getstate__(self) -> dict[str, Any]:
        # Modules are stored by name. What cannot be stored, such as a lambda, is looked up
        # again in the scope that is given to `apply`.
        modules = {n: v.__name__ for n, v in self.scope.items() if isinstance(v, ModuleType)}
        scope = {name: value for name, value in self.scope.items() if _is_storable(value)}
        lost = (*self.lost, *(name for name in self.scope if name not in scope | modules))
        return {**vars(self), "scope": scope, "modules": modules, "lost": lost}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, module in state.pop("modules").items():
            try:
                state["scope"][name] = importlib.import_module(module)
            except ImportError:
                state["lost"] = (*state.get("lost", ()), name)
        set_state(self, state)


def _about_other_rows(code: Code, frame: Frame, scope: Mapping[str, Any]) -> Iterator[WarningText]:
    """Warnings about a term whose value in a new row may depend on the other new rows."""
    term = code.factor.text
    if code.lags_over_all_rows:
        yield from _time.about_lag(term, frame, has_groups=False)
    if _rowwise.culprit(code, columns_in(code, frame, scope), scope, fitted=True) is not None:
        yield WarningText(
            "term-learns-afresh",
            InputWarning,
            f"The term {term!r} may depend on other rows than its own, and is computed afresh on "
            "the new data, so it may not mean what it did in the fit. Use center() or scale(), "
            "which remember the sample; write the sample's numbers into the term; or compute it "
            "as a column. If a function f of yours takes one value at a time, write x.map(f).",
        )


def n_columns(term: Term, levels: Mapping[Factor, list[Any]]) -> int:
    """How many columns a term makes if no level is left out. A number makes one."""
    return math.prod(len(levels[factor]) for factor in term if factor in levels)


def _nesting_factors(
    terms: tuple[Term, ...], beside: tuple[Term, ...], intercept: bool
) -> set[Factor]:
    """The factors of which some term is not also there without them."""
    present = {frozenset(term) for term in terms + beside}
    if intercept:
        present.add(frozenset())
    return {
        factor for term in terms for factor in term if frozenset(term) - {factor} not in present
    }


def _levels(name: str, variable: Variable, rows: Mask, nests: bool) -> list[Any] | str | None:
    """A factor's levels on the rows in use; None for a number, or the label of a yes that is 1."""
    column, declared = variable.values, variable.category
    if variable.plain or column.ndim == 2 or (declared is None and _values.is_numeric(column)):
        return None
    column = on_rows(column, rows)
    present = _values.factorize(column)[1]
    if declared is None:
        answers = {_values.answer(label): label for label in present}
        if None not in answers:
            yes = str(plain(answers[1.0])) if 1.0 in answers else None
            return [answers[n] for n in (0.0, 1.0) if n in answers] if nests else yes
        if column.dtype.kind in "mM":
            raise InputError(
                f"{name!r} holds dates or durations. Convert it to a number, or write C({name})."
            )
        _values.refuse_numbers_in_text(column, name)
    _values.refuse_lookalikes(present, name)
    if declared is not None and declared.levels is not None:
        with explained(f"Cannot read the levels of {name!r}"):
            order = list(dict.fromkeys(declared.levels))
    elif isinstance(column.dtype, pd.CategoricalDtype):
        order = column.cat.categories.tolist()
    else:
        order = _values.sorted_labels(present)
    used = set(present)
    # A value that `levels=` leaves out is refused when the column is coded.
    return [plain(level) for level in order if level in used]


def _unused(variable: Variable, rows: Mask, levels: list[Any]) -> list[Any]:
    """A category's levels that only the rows out of use have."""
    others, used = _values.factorize(variable.values[~rows & ~variable.missing])[1], set(levels)
    return [label for label in map(plain, others) if label not in used]


def _is_storable(value: Any) -> bool:
    if getattr(value, "__module__", None) == "__main__":
        return False
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


# A right-hand side on new data.


class NewRows(NamedTuple):
    """The ``complete`` rows of new data, whose groups are numbered as the sample's are.

    ``complete`` masks all of the new rows. ``treatment`` is (complete rows, treatment's terms).
    """

    complete: Mask
    controls: Columns
    modifiers: Columns
    treatment: Floats
    fixed_effects: list[FixedEffect]

    @property
    def is_fitted(self) -> Mask:
        """Whether the sample had all of a complete row's levels of the effects."""
        return np.all([effect.groups.codes >= 0 for effect in self.fixed_effects], axis=0)


@dataclass(frozen=True)
class Recipe:
    """How a sample's right-hand side was read.

    Attributes
    ----------
    codings : tuple of Coding
        Of the controls, of the modifiers, and of the treatment's and the fixed effects' factors;
        then of the endogenous regressors, unless they are a binary treatment.
    constant : dict
        If the intercept stands for some controls, the multiples of all whose sum is one.
    """

    formula: Formula
    codings: tuple[Coding, ...]
    constant: dict[str, float]

    def spelt(self, name: str) -> str:
        """A column's name as formulaic gives it, for which a yes/no is a category."""
        controls, modifiers, *_ = self.codings
        yes = modifiers.yes | controls.yes
        parts = [f"{part}[T.{yes[part]}]" if part in yes else part for part in name.split(":")]
        return ":".join(parts)

    def read(
        self,
        frame: Frame,
        scope: Mapping[str, Any],
        fitted: Sequence[pd.MultiIndex],
        endog_names: Sequence[str],
    ) -> NewRows:
        """Code new data as the sample was coded. A row may lack its treatment only."""
        control_coding, modifier_coding, other_coding, *endog_coding = self.codings
        controls, has_controls = control_coding.apply(frame, scope)
        modifiers, has_modifiers = modifier_coding.apply(frame, scope)
        variables = other_coding.variables(frame, scope)
        rows = has_controls & has_modifiers
        for term in self.formula.fixed_effects:
            for factor in term.factors + term.slopes:
                rows &= ~variables[factor].missing
        if endog_coding:
            endog, has_endog = endog_coding[0].apply(frame, scope)
            treatment = np.full((len(frame), len(endog_names)), np.nan)
            treatment[has_endog] = endog.named(endog_names)
            treatment = treatment[rows]
        else:
            products = [
                reduce(np.multiply, (variables[f].binary(f.text, rows) for f in term))
                for term in self.formula.treatment
            ]
            treatment = np.column_stack(products)
        fixed_effects = [
            _fixed_effect(term, levels, variables, frame, rows)
            for term, levels in zip(self.formula.fixed_effects, fitted, strict=True)
        ]
        return NewRows(
            rows,
            controls.take(rows[has_controls]),
            modifiers.take(rows[has_modifiers]),
            treatment,
            fixed_effects,
        )


def fitted_levels(groups: Groups) -> pd.MultiIndex:
    """The labels of a sample's groups, in the spelling by which new data are matched to them."""
    return pd.MultiIndex.from_arrays([*map(as_text, groups.labels)])


def _fixed_effect(
    term: EffectTerm,
    fitted: pd.MultiIndex,
    variables: Mapping[Factor, Variable],
    frame: Frame,
    rows: Mask,
) -> FixedEffect:
    """A fixed effect on some rows of new data, with the code -1 for a level not fitted."""
    labels = []
    for factor in term.factors:
        name = column_of(factor)
        column = frame.column(name) if name in frame else variables[factor].column(factor.text)
        groups = read_groups(column, factor.text).groups(rows)
        labels.append(as_text(groups.labels[0])[groups.codes])
    new = pd.MultiIndex.from_arrays(labels)
    codes = fitted.get_indexer(new)
    if len(codes) and (codes < 0).all():
        raise InputError(
            f"{term.text!r} holds {listing(map(':'.join, new.unique()))}, which is not among the "
            "levels whose effect was fitted. Spell the levels as the sample did."
        )
    return with_slopes(Groups(term.text, codes, len(fitted)), term, variables, rows)


def with_slopes(
    groups: Groups, term: EffectTerm, variables: Mapping[Factor, Variable], rows: Mask
) -> FixedEffect:
    slopes = [np.asarray(variables[f].numbers(f.text, rows)) for f in term.slopes]
    return FixedEffect(groups, side_by_side(slopes, len(groups.codes)))
