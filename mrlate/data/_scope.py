"""The names in a formula that are not columns: the built-in terms, and the caller's variables."""

import builtins
import sys
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import FormulaError, listing
from mrlate._warnings import InputWarning, WarningText
from mrlate.data import _lending
from mrlate.data._formulaic import TRANSFORMS
from mrlate.data._frame import Frame
from mrlate.data._treatment import agreement, recode, threshold
from mrlate.formula._formulaic import Factor
from mrlate.formula._syntax import Code


class Category(NamedTuple):
    """What ``C()`` returns in a formula: values that are to be coded, and how."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def _category(
    data: Any, contrasts: Any = None, levels: Any = None, spans_intercept: bool = True, **patsy: Any
) -> Category:
    """``C()``, with formulaic's and patsy's arguments. Every model has an intercept to span."""
    if patsy.keys() - {"contrast"}:
        raise FormulaError(f"C() takes a column, contrasts and levels=, not {listing(patsy)}.")
    contrasts = patsy.get("contrast", contrasts)
    if _is_from(contrasts, "patsy") and hasattr(contrasts, "matrix"):
        contrasts = contrasts.matrix
    elif _is_from(contrasts, "patsy"):
        raise FormulaError(
            "C() cannot use patsy's contrast objects. Write the contrast in the formula, as in "
            "C(g, Treatment('base')) or C(g, Sum), or give its matrix."
        )
    return Category(data, contrasts, levels)


def _tensor_product(*arguments: Any, **options: Any) -> None:
    raise FormulaError("There is no te(). Multiply the splines: cr(a, df=4) * cr(b, df=4).")


def _leave_out(*arguments: Any, **options: Any) -> None:
    """The grammar takes a rightly placed ``leave_out()`` out before any term is evaluated."""
    raise FormulaError(
        "leave_out() must be a term of its own among the instruments, with one category in it, as "
        "in [d ~ leave_out(judge)] or [d ~ leave_out(judge:year) + z]."
    )


# formulaic's own exp10 raises its argument to the tenth power.
_TERMS = {**TRANSFORMS, "C": _category, "exp10": partial(np.power, 10.0), "pd": pd}
_TERMS |= {
    "agreement": agreement,
    "threshold": threshold,
    "recode": recode,
    "leave_out": _leave_out,
}
BUILT_IN: Mapping[str, Any] = {**vars(builtins), **_TERMS, "te": _tensor_product}


def caller_scope() -> Mapping[str, Any]:
    """The variables that the caller of the calling function can see."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals, _lending.lent_to(frame.f_globals))


def named_in(factors: Iterable[Factor], frame: Frame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables and functions that the factors use."""
    codes = [Code(factor) for factor in factors if factor.is_code or factor.text not in frame]
    names = [name for code in codes for name in code.variables if name not in frame]
    names += [name for code in codes for name in code.functions if callable(scope.get(name))]
    _lending.note_names(names)
    return {name: scope[name] for name in names if name in scope and not _yields(name, scope[name])}


def about_scope(scope: Mapping[str, Any], frame: Frame) -> Iterator[WarningText]:
    """Warnings about the caller's variables that a formula uses."""
    for name, value in scope.items():
        if callable(value) and value is not _TERMS.get(name, value):
            yield WarningText(
                "shadowed-term",
                InputWarning,
                f"{name} in the formula is your own function of that name, and not the "
                "built-in term. Rename yours, whichever of the two you mean.",
            )
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        by_row = isinstance(shape, tuple) and shape[:1] == (len(frame),)
        if isinstance(value, pd.Series) or (by_row and not hasattr(value, "columns")):
            yield WarningText(
                "outside-variable",
                InputWarning,
                f"{name!r} is not a column of the data, so your variable of that name was "
                f"used, whose rows may be those of another frame. Add it: data.assign({name}=...).",
            )


def wording_in(code: Code, scope: Mapping[str, Any]) -> str:
    """A factor's text, with the `wording_of` whatever it uses of the caller's."""
    used = (scope.get(name) for name in (*code.variables, *code.functions))
    return " ".join([code.factor.text, *map(wording_of, used)])


def wording_of(value: Any) -> str:
    """The names and constants in a function or a collection of the caller's."""
    code = getattr(getattr(value, "__wrapped__", value), "__code__", None)
    if code and not _is_from(value, "mrlate", "formulaic", "numpy", "pandas"):
        return repr([n for n in code.co_names + code.co_consts if isinstance(n, str | bytes)])
    is_literal = isinstance(value, bytes | list | tuple | set | dict)
    return repr(value) if is_literal else str(getattr(value, "wording", ""))


def _is_from(function: Any, *packages: str) -> bool:
    return str(getattr(function, "__module__", "")).split(".")[0] in packages


def _yields(name: str, value: Any) -> bool:
    """A library's own ``C``, ``bs`` or ``exp10``, imported by the caller, yields to ours."""
    same = isinstance(value, np.ufunc) and value.__name__ == name
    return name in TRANSFORMS and (same or _is_from(value, "patsy", "formulaic"))
