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
from mrlate._formula import Code, Factor
from mrlate._warnings import InputWarning, WarningText
from mrlate.data._formulaic import TRANSFORMS
from mrlate.data._frame import Frame
from mrlate.data._treatment import agreement, recode, threshold


class ScopeError(FormulaError):
    """A formula's name stands for nothing, or for two things. No other draw would mend that."""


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
_TERMS |= {name: getattr(builtins, name) for name in ("abs", "round", "pow", "min", "max", "sum")}
BUILT_IN: Mapping[str, Any] = {**vars(builtins), **_TERMS, "te": _tensor_product}


def caller_scope() -> Mapping[str, Any]:
    """The variables that the caller of the calling function can see."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def named_in(factors: Iterable[Factor], frame: Frame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables and functions that the factors use."""
    codes = [Code(factor) for factor in factors if factor.is_code or factor.text not in frame]
    names = [name for code in codes for name in code.variables if name not in frame]
    names += [name for code in codes for name in code.functions if callable(scope.get(name))]
    return {name: scope[name] for name in names if name in scope and not _yields(name, scope[name])}


def refuse_clash(scope: Mapping[str, Any]) -> None:
    """Refuse a function of the caller's that has the name of a built-in term."""
    for name, value in scope.items():
        is_numpys = name in vars(builtins) and value is vars(np).get(name)  # It does the same.
        if callable(value) and value is not _TERMS.get(name, value) and not is_numpys:
            raise ScopeError(
                f"{name} in the formula is a built-in term, and also your own function of that "
                "name. Rename or delete yours, whichever of the two you mean."
            )


def unknown_name(term: str, name: str, why: str) -> ScopeError:
    """The error for a name that is neither a column nor the caller's."""
    return ScopeError(
        f"The term {term!r} {why} With n_jobs=, the workers see only what your function defines or "
        f"uses itself: if {name!r} is your script's, define it inside that function."
    )


def own_functions(code: Code, scope: Mapping[str, Any]) -> list[str]:
    """The caller's functions that a factor uses. Nothing is assumed about what they do."""
    names = (name for name in (*code.functions, *code.variables) if callable(scope.get(name)))
    return [name for name in names if not _is_from(scope[name], "mrlate", "numpy", "pandas")]


def about_scope(scope: Mapping[str, Any], frame: Frame) -> Iterator[WarningText]:
    """Warnings about the caller's variables that a formula uses as columns."""
    for name, value in scope.items():
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        by_row = isinstance(shape, tuple) and shape[:1] == (len(frame),)
        if isinstance(value, pd.Series) or (by_row and not hasattr(value, "columns")):
            yield WarningText(
                "outside-variable",
                InputWarning,
                f"{name!r} is not a column of the data, so your variable of that name was "
                f"used, whose rows may be those of another frame. Add it: data.assign({name}=...).",
            )


def _is_from(function: Any, *packages: str) -> bool:
    return str(getattr(function, "__module__", "")).split(".")[0] in packages


def _yields(name: str, value: Any) -> bool:
    """A library's own ``C``, ``bs`` or ``exp10``, imported by the caller, yields to ours."""
    same = isinstance(value, np.ufunc) and value.__name__ == name
    return name in TRANSFORMS and (same or _is_from(value, "patsy", "formulaic"))
