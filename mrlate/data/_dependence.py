"""Find the terms whose value in a row depends on other rows, by trying them on the data's own.

Such a term means something else on new data. If it depends on the rows' order too, as a lag does,
it is wrong unless each unit's rows are taken by themselves, and in order of time.
"""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import MRLATEError
from mrlate._typing import Integers, Mask
from mrlate._warnings import InputWarning, WarningText, quietly
from mrlate.data import _time, _types
from mrlate.data._evaluate import Variable, columns_in, evaluate
from mrlate.data._formulaic import is_stateful
from mrlate.data._frame import Frame
from mrlate.data._scope import BUILT_IN, wording_in
from mrlate.data._treatment import RECODED
from mrlate.formula._formulaic import Factor
from mrlate.formula._syntax import TESTS, Code, variables_in

_GLIMPSE = 4096  # Rows.
_FEW = 6
_PLAIN_TERMS = ("I", "C", "Treatment", "abs", "agreement", "recode", "threshold")
_PLAIN_METHODS = (*TESTS, "abs", "between", "clip", "isin", "round")
_OPERATIONS = ast.BinOp | ast.UnaryOp | ast.Compare | ast.Call | ast.Attribute
_PLAIN_SYNTAX = ast.Name | ast.Constant | ast.List | _OPERATIONS


class Trial:
    """A factor that is code, with the values that it took on all rows of a frame."""

    def __init__(
        self, factor: Factor, variable: Variable, frame: Frame, scope: Mapping[str, Any]
    ) -> None:
        self.code, self.variable, self.frame, self.scope = Code(factor), variable, frame, scope

    def reads_other_rows(self, rows: Mask) -> bool:
        """Whether some of the given rows get other values, or none, when they are taken alone."""
        if _is_plainly_by_row(self.code, self.scope):
            return False
        columns = columns_in(self.code, self.frame, self.scope)
        for some in self._telling_rows(columns, rows):
            if not _agree(self._on(columns, some, self.variable.learned), self.variable, some):
                return True
        return False

    def warnings(self) -> Iterator[WarningText]:
        """The warning that it follows an order of the rows which is not that of time in a unit."""
        fault = self._disorder()
        if fault:
            yield WarningText(
                "shift-order",
                InputWarning,
                f"{self.code.factor.text!r} takes values from neighbouring rows, but {fault}, so "
                "they may be those of another unit or period. Sort the data by time and, in a "
                "panel, work within units: I(x.groupby(unit).shift()). If the term is right as it "
                "is, compute it as a column to end this warning.",
            )

    def _disorder(self) -> str:
        columns = columns_in(self.code, self.frame, self.scope)
        every = np.arange(len(self.frame))
        is_grouped = "groupby" in wording_in(self.code, self.scope)
        first = every[:_GLIMPSE]  # They may hold no two rows of one group.
        if not (is_grouped or self._changes(columns, first, first[::-1])):
            return ""
        clocks = _time.clocks_of(self.frame)
        if not clocks:
            if is_grouped:
                return ""
            return _time.disorder_without_clock(self.frame) or _time.stacked_units(self.frame)
        for clock in clocks:
            # A term that is right gives the same values with the rows in order of time, however
            # those of one time are arranged; or with the spells in which time rises rearranged.
            by_time = np.lexsort((every if is_grouped else -every, clock.ranks))
            spells = np.cumsum(np.append(0, np.diff(clock.ranks) <= 0))
            by_spell = np.argsort(-spells, kind="stable")
            if not all(self._changes(columns, every, order) for order in (by_time, by_spell)):
                return ""
        return f"the rows are not one series in order of {clocks[0].name!r}"

    def _changes(self, columns: dict[str, pd.Series], rows: Integers, order: Integers) -> bool:
        """Whether the first rows get other values in another order."""
        if np.array_equal(rows, order):
            return False
        before, after = self._on(columns, rows), self._on(columns, order)
        return before is not None and after is not None and not _agree(after, before, order)

    def _telling_rows(self, columns: dict[str, pd.Series], rows: Mask) -> list[Integers]:
        """A few rows with low values and a few with high ones, which no summary of all describes.

        Neighbours are passed over, so that no small group stays whole. Some rows lack an input.
        """
        values = self.variable.values
        first = values if values.ndim == 1 else values.iloc[:, 0]
        known = np.flatnonzero(rows & ~self.variable.missing)
        if not (len(known) and columns):
            return []
        glimpse = known[:: len(known) // _GLIMPSE + 1]
        if first.dtype.kind in "biuf":
            numbers = _types.as_numbers(first, "")
            ends = known[[numbers[known].argmin(), numbers[known].argmax()]]
            glimpse = np.union1d(glimpse, ends)
            keys = numbers[glimpse]
        else:
            keys = _types.factorize(first.iloc[glimpse])[0]
        ranked = glimpse[np.argsort(keys, kind="stable")]
        gaps = [np.flatnonzero(column.isna().to_numpy() & rows)[:2] for column in columns.values()]
        return [np.unique(np.concatenate([ranked[::step][:_FEW], *gaps])) for step in (2, -2)]

    def _on(
        self, columns: dict[str, pd.Series], rows: Integers, learned: Any = None
    ) -> Variable | None:
        """The factor on a frame of those rows alone; None if it cannot be evaluated there."""
        taken = {name: column.array.take(rows) for name, column in columns.items()}
        frame = Frame(pd.DataFrame(taken, self.frame.index[rows], copy=False))
        token = RECODED.set([])  # A few rows may lack a value that `recode` lists.
        try:
            with quietly():
                return evaluate(self.code.factor, frame, self.scope, learned=learned)
        except MRLATEError:
            return None
        finally:
            RECODED.reset(token)


def reading_other_rows(
    variables: Mapping[Factor, Variable], frame: Frame, scope: Mapping[str, Any], rows: Mask
) -> dict[str, Trial]:
    """The factors whose values on the given rows depend on other rows, under their texts."""
    trials = {f.text: Trial(f, variables[f], frame, scope) for f in variables if f.is_code}
    return {text: trial for text, trial in trials.items() if trial.reads_other_rows(rows)}


def _agree(part: Variable | None, whole: Variable, rows: Integers) -> bool:
    """Whether the values of one are those that the other has on some of its rows."""
    if part is None or not np.array_equal(part.missing, whole.missing[rows]):
        return False
    ours, theirs = part.values.to_numpy(), whole.values.iloc[rows].to_numpy()
    if ours.shape != theirs.shape:
        return False
    ours, theirs = ours[~part.missing], theirs[~part.missing]
    if ours.dtype.kind not in "biuf" or theirs.dtype.kind not in "biuf":
        return [*map(_types.text_of, ours.flat)] == [*map(_types.text_of, theirs.flat)]
    ours, theirs = ours.astype(float), theirs.astype(float)
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    return bool(np.allclose(ours, theirs, rtol=1e-9, atol=1e-12 * size))


def _is_plainly_by_row(code: Code, scope: Mapping[str, Any]) -> bool:
    """Whether it is arithmetic and built-in terms, as most are. That only saves it the trial."""
    called = [call.func for call in code.calls]
    for node in code.nodes:
        if isinstance(node, ast.MatMult | ast.In | ast.NotIn):
            return False
        if isinstance(node, ast.expr) and not isinstance(node, _PLAIN_SYNTAX):
            return False
        if isinstance(node, ast.Attribute) and node not in called:
            return False
    return all(_is_plain_call(call, scope) for call in code.calls)


def _is_plain_call(call: ast.Call, scope: Mapping[str, Any]) -> bool:
    match call.func:
        case ast.Name(name) if name not in scope:
            function = BUILT_IN.get(name)
            return name in _PLAIN_TERMS or is_stateful(function) or _is_elementwise(function)
        case ast.Attribute(ast.Name("np"), name) if scope.get("np", np) is np:
            return name == "where" or _is_elementwise(vars(np).get(name))
        case ast.Attribute(_, name):
            settings = [*call.args, *(option.value for option in call.keywords)]
            if name in _PLAIN_METHODS:
                return not any(map(variables_in, settings))
            return name == "fillna" and not call.keywords
    return False


def _is_elementwise(function: Any) -> bool:
    return isinstance(function, np.ufunc) and function.signature is None
