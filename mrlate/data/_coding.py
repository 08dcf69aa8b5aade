"""Code evaluated terms as columns of numbers, in a way that can be repeated on new data."""

import importlib
import math
import pickle
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, listing, plain
from mrlate._stored._absent import Absent
from mrlate._typing import Floats, Mask
from mrlate.data._columns import Columns
from mrlate.data._evaluate import Variable, evaluate
from mrlate.data._formulaic import C, expand
from mrlate.data._frame import Frame
from mrlate.data._types import (
    as_numbers,
    factorize,
    is_numeric,
    read_answers,
    refuse_lookalikes,
    refuse_numbers_in_text,
    sorted_labels,
)
from mrlate.formula._formulaic import Factor, Term, explained
from mrlate.formula._grammar import term_name
from mrlate.formula._syntax import Code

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

    @classmethod
    def learn(
        cls,
        terms: tuple[Term, ...],
        variables: Mapping[Factor, Variable],
        rows: Mask,
        scope: Mapping[str, Any],
        intercept: bool = True,
    ) -> "Coding":
        """Settle which factors are categories, and their levels, on the rows in use."""
        factors = dict.fromkeys(factor for term in terms for factor in term)
        found = {factor: _levels(factor.text, variables[factor], rows) for factor in factors}
        levels = {factor: labels for factor, labels in found.items() if labels is not None}
        sizes = {term: math.prod(len(levels.get(f, [0])) for f in term) for term in terms}
        if sum(size for size in sizes.values() if size > 1) > MAX_COLUMNS:
            largest = max(sizes, key=sizes.__getitem__)
            absorbed = ":".join(next(iter(Code(f).variables), f.text) for f in largest)
            raise InputError(
                f"{term_name(largest)!r} has {sizes[largest]:,} levels, and a part of a formula "
                f"may make at most {MAX_COLUMNS:,} dummies. Absorb it instead: '| {absorbed}'."
            )
        codes = [Code(factor) for factor in factors if factor.is_code]
        names = {name for code in codes for name in (*code.variables, *code.functions)}
        constants = {n: scope[n] for n in names if n in scope and _is_constant(scope[n], rows)}
        return cls(terms, intercept, levels, {f: variables[f].learned for f in factors}, constants)

    def columns(self, variables: Mapping[Factor, Variable], rows: Mask) -> Columns:
        """The terms' columns on the given rows, without an intercept."""
        values = {f.text: self._values(f, variables[f], rows) for f in self.learned}
        return expand(self.terms, values, int(np.count_nonzero(rows)), self.intercept)

    def apply(self, frame: Frame, scope: Mapping[str, Any]) -> tuple[Columns, Mask]:
        """Code new data as the sample was coded; also say which rows were complete."""
        if not len(frame):
            raise InputError("The data have no rows.")
        known = ChainMap(self.scope, dict(scope), self._stand_ins())
        variables = {f: evaluate(f, frame, known, None, s) for f, s in self.learned.items()}
        rows = np.ones(len(frame), dtype=bool)
        for variable in variables.values():
            rows &= ~variable.missing
        return self.columns(variables, rows), rows

    def _values(self, factor: Factor, variable: Variable, rows: Mask) -> Any:
        if factor not in self.levels:
            return numbers_of(factor, variable, rows)
        codes, labels = factorize(on_rows(variable.values, rows))
        position = {level: number for number, level in enumerate(self.levels[factor])}
        if unseen := [label for label in labels if label not in position]:
            raise InputError(
                f"{factor.text!r} holds {listing(unseen)}, which is not among its levels "
                f"({listing(position)}). Recode those rows, or leave them out."
            )
        codes = np.array([position[label] for label in labels], dtype=int)[codes]
        categories = pd.Index(self.levels[factor], dtype=object, tupleize_cols=False)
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
            state["scope"][name] = importlib.import_module(module)
        vars(self).update(state)


def on_rows(values: Any, rows: Mask) -> Any:
    """The values on the given rows, without a copy if those are all."""
    return values if rows.all() else values[rows]


def numbers_of(factor: Factor, variable: Variable, rows: Mask) -> Any:
    """A numeric factor on the given rows: an array, or a frame if it has several columns."""
    if variable.extent:
        return on_rows(variable.values.values, rows)
    values = on_rows(variable.values, rows)
    if values.ndim == 2:
        require_finite(values.to_numpy(), factor.text)
        return values.reset_index(drop=True)
    return require_finite(as_numbers(values, factor.text), factor.text)


def require_finite(values: Floats, name: str) -> Floats:
    """Refuse infinite values, which are not missing and cannot be used."""
    infinite = np.isinf(values)
    if infinite.any():
        count = int(infinite.reshape(len(values), -1).any(axis=1).sum())
        raise InputError(
            f"{name!r} is infinite in {counted(count, 'row')}, as a log of zero or a division by "
            "zero would be. Change the term, or set those rows to missing to drop them."
        )
    return values


def _levels(name: str, variable: Variable, rows: Mask) -> list[Any] | None:
    """A factor's levels among the rows in use, or None if it is a number."""
    column, declared = variable.values, variable.category
    if variable.extent or column.ndim == 2 or (declared is None and is_numeric(column)):
        return None
    column = on_rows(column, rows)
    if declared is None:
        if read_answers(column) is not None:
            return None
        if column.dtype.kind in "mM":
            raise InputError(
                f"{name!r} holds dates or durations. Convert it to a number, or write C({name})."
            )
        refuse_numbers_in_text(column, name)
    present = factorize(column)[1]
    refuse_lookalikes(present, name)
    if declared is not None and declared.levels is not None:
        with explained(f"Cannot read the levels of {name!r}"):
            order = list(dict.fromkeys(declared.levels))
    elif isinstance(column.dtype, pd.CategoricalDtype):
        order = column.cat.categories.tolist()
    else:
        order = sorted_labels(present)
    used = set(present)
    # A value that `levels=` leaves out is refused when the column is coded.
    return [plain(level) for level in order if level in used]


def _is_constant(value: Any, rows: Mask) -> bool:
    """Whether a caller's variable is a function or a setting, and not data to be left behind."""
    is_frame = isinstance(value, pd.Series | pd.DataFrame)
    return not is_frame and getattr(value, "shape", None) != rows.shape


def _is_storable(value: Any) -> bool:
    if getattr(value, "__module__", None) == "__main__":
        return False
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
