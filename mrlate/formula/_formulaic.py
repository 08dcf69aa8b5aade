"""Everything that touches formulaic: its tokenizer, term algebra, transforms and contrasts."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.cast import as_columns
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.constraints import LinearConstraints

from mrlate._errors import FormulaError, MRLATEError
from mrlate._typing import Floats

BUILT_IN: Mapping[str, Any] = TRANSFORMS

_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)


class Factor(NamedTuple):
    """A column's name, or Python code that yields a column."""

    text: str
    is_code: bool = False


Term = tuple[Factor, ...]


class Mark(NamedTuple):
    """One operator or bracket of a formula, outside every quote and function call."""

    symbol: str
    offset: int
    depth: int


@contextmanager
def explained(context: str) -> Iterator[None]:
    """Turn whatever foreign code raises into our error. A formula can run any code."""
    try:
        yield
    except MRLATEError:
        raise
    except Exception as error:
        cause = str(error).strip().split("\n")[0] or type(error).__name__
        raise FormulaError(f"{context}: {cause}") from error


def marks(text: str) -> list[Mark]:
    """Locate the operators and brackets. A bracket has the depth of what surrounds it."""
    with explained(f"Cannot read the formula {text!r}"):
        tokens = list(tokenize(text))
    found: list[Mark] = []
    opened: list[str] = []
    for token in tokens:
        if token.kind not in (token.Kind.OPERATOR, token.Kind.CONTEXT):
            continue
        start = token.source_start or 0
        # The tokenizer joins neighbouring operators, as in `~ -1`, into one token.
        for offset in range(start, (token.source_end or start) + 1):
            symbol = text[offset]
            if symbol in ")]" and (not opened or opened.pop() + symbol not in ("()", "[]")):
                raise FormulaError(f"The {symbol!r} in {text!r} closes nothing.")
            found.append(Mark(symbol, offset, len(opened)))
            if symbol in "([":
                opened.append(symbol)
    if opened:
        raise FormulaError(f"The {opened[-1]!r} in {text!r} is never closed.")
    return found


def parse_terms(text: str) -> tuple[tuple[Term, ...], bool]:
    """Expand one part of a formula into its terms, as written; and say if it has an intercept."""
    _refuse_idle_powers(text)
    with explained(f"Cannot read {text.strip()!r} in the formula"):
        parsed: Any = _PARSER.get_terms(text)
        expanded = [term.factors for term in parsed.root]
    terms, intercept = [], False
    for factors in expanded:
        kinds = [factor.eval_method.value for factor in factors]
        if [factor.expr for factor in factors] == ["1"] and kinds == ["literal"]:
            intercept = True
        elif "literal" in kinds:
            raise FormulaError(
                f"{text.strip()!r} uses a number or a string as a term. "
                "Put arithmetic inside I(), as in I(2 * x), and odd names inside backticks."
            )
        else:
            pairs = zip(factors, kinds, strict=True)
            terms.append(tuple(Factor(factor.expr, kind == "python") for factor, kind in pairs))
    return tuple(terms), intercept


def _refuse_idle_powers(text: str) -> None:
    """Refuse ``age^2``, which the term algebra reads as ``age`` crossed with itself: ``age``."""
    symbols = {mark.offset: mark.symbol for mark in marks(text)} if {*"^*"} & {*text} else {}
    for offset, symbol in symbols.items():
        is_power = symbol == "^" or symbol + symbols.get(offset + 1, "") == "**"
        if is_power and symbols.get(len(text[:offset].rstrip()) - 1) != ")":
            raise FormulaError(
                f"In {text.strip()!r}, a power of one term is just that term. For its square, "
                "write I(x**2)."
            )


def without_backticks(code: str) -> tuple[str, dict[str, str]]:
    """Make code valid Python; also return the name that each stand-in identifier replaces."""
    aliases: dict[str, str] = {}
    return sanitize_variable_names(code, {}, aliases, template="_quoted_{}"), aliases


def is_stateful(function: Callable[..., Any]) -> bool:
    """Whether a transform learns from the data, as ``center`` and ``bs`` do."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def unwrap(value: Any) -> Any:
    """A transform's result as a plain column, or as a frame if it has several."""
    if hasattr(value, "__formulaic_metadata__"):
        value = as_columns(value).__wrapped__
    return pd.DataFrame(value) if isinstance(value, dict) else value


def category(values: pd.Categorical, contrasts: Any) -> Any:
    """Mark values as a category to be coded with the given contrasts."""
    return C(pd.Series(values), contrasts)


def expand(
    terms: Sequence[Term], values: Mapping[str, Any], nobs: int, intercept: bool
) -> tuple[Floats, list[str], list[int]]:
    """Code the terms with full rank: the columns, their names and each one's term.

    The factors come evaluated and complete. The intercept shapes the coding but is not returned.
    """
    formula = [FormulaicTerm([FormulaicFactor("1", eval_method="literal")])] if intercept else []
    for term in terms:
        formula.append(FormulaicTerm(FormulaicFactor(f.text, eval_method="lookup") for f in term))
    matrix = SimpleFormula(formula, _ordering="none").get_model_matrix(
        pd.DataFrame(index=pd.RangeIndex(nobs)), context=values, output="numpy", na_action="ignore"
    )
    structure = (matrix.model_spec.structure or [])[intercept:]
    names = [name for entry in structure for name in entry.columns]
    owners = [position for position, entry in enumerate(structure) for _ in entry.columns]
    return np.asfortranarray(np.asarray(matrix)[:, int(intercept) :], dtype=float), names, owners


def linear_constraints(text: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Read restrictions such as ``"d = 1"`` as a matrix and its right-hand side."""
    with explained(f"Cannot read {text!r} as restrictions on {', '.join(names)}"):
        constraints = LinearConstraints.from_spec(text, variable_names=list(names))
    return (
        np.asarray(constraints.constraint_matrix, dtype=float),
        np.asarray(constraints.constraint_values, dtype=float),
    )
