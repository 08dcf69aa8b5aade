"""Read text with formulaic's tokenizer and term algebra."""

import keyword
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver, types
from formulaic.parser.algos.tokenize import tokenize
from formulaic.utils.constraints import LinearConstraints

from mrlate._errors import FormulaError, MRLATEError
from mrlate._limits import MOST_TERMS
from mrlate._typing import Floats

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_ALIAS = re.compile(r"_quoted_([0-9a-f]*)_")


class Factor(NamedTuple):
    """A column's name, or Python code that yields a column."""

    text: str
    is_code: bool = False


Term = tuple[Factor, ...]


class Delimiter(NamedTuple):
    """One operator or bracket of a formula, outside every quote and function call."""

    symbol: str
    offset: int
    depth: int


class _BoundedAlgebra(DefaultOperatorResolver):
    """formulaic's operators, which stop before they have made more terms than can be fitted."""

    @property
    def operators(self) -> list[types.Operator]:
        expansions = {"+": _sum, "**": _power, "^": _power}
        expansions |= dict.fromkeys(("*", ":", "/", "in"), _product)
        operators = []
        for theirs in super().operators:
            if theirs.arity != 2 or theirs.symbol not in expansions:
                operators.append(theirs)
                continue
            ours = types.Operator(
                theirs.symbol,
                arity=2,
                precedence=theirs.precedence,
                associativity=theirs.associativity,
                to_terms=partial(expansions[theirs.symbol], theirs),
            )
            operators.append(ours)
        return operators


def _sum(operator: types.Operator, left: Any, right: Any) -> Any:
    """The union. formulaic's hashes every term at every '+', which takes seconds for thousands."""
    terms: Any = types.OrderedSet()
    terms.values = left.values | right.values
    _require_few_terms(len(terms) - 1)  # One may be the intercept.
    return terms


def _product(operator: types.Operator, left: Any, right: Any) -> Any:
    if operator.symbol in "*:":  # Where both sides have the same terms, half of the pairs repeat.
        _require_few_terms(len(left) * len(right) // 2)
    terms = operator.to_terms(left, right)
    _require_few_terms(len(terms))
    return terms


def _power(operator: types.Operator, base: Any, exponent: Any) -> Any:
    """The same terms as formulaic's, which lists all kᵖ products before it drops the repeats."""
    degree = str(next(iter(exponent)))
    if not degree.isdecimal() or not int(degree):
        return operator.to_terms(base, exponent)  # It says what is wrong.
    parts = [(frozenset(term.factors), term.factors) for term in base]
    products: dict[frozenset[Any], tuple[Any, ...]] = {frozenset(): ()}
    for _ in range(min(int(degree), len(parts) + 1)):
        shorter, products = products, {}
        for names, factors in shorter.items():
            for more_names, more_factors in parts:
                products.setdefault(names | more_names, factors + more_factors)
            _require_few_terms(len(products))
    return types.OrderedSet(map(types.Term, products.values()))


def _require_few_terms(count: int) -> None:
    if count > MOST_TERMS:
        raise FormulaError(
            f"The formula expands to over {MOST_TERMS:,} terms, which is the most that it may "
            "have. Keep the interactions of low order, as with (a + b + c)**2, and absorb "
            "categories after '|'."
        )


_PARSER = DefaultFormulaParser(
    operator_resolver=_BoundedAlgebra(), feature_flags=DefaultFormulaParser.FeatureFlags.NONE
)


@contextmanager
def explained(context: str) -> Iterator[None]:
    """Turn whatever foreign code raises into our error. A formula can run any code."""
    try:
        yield
    except MRLATEError:
        raise
    except Exception as error:
        cause = str(error).strip().split("\n")[0] or type(error).__name__
        if isinstance(error, SyntaxError) and (error.text or "").startswith("."):
            cause = "put a chain of methods inside I(), as in I(x.fillna(0).clip(0, 1))."
        raise FormulaError(f"{context}: {unaliased(cause)}") from error


def aliased(text: str, every: bool = False) -> str:
    """Spell the odd names in backticks, or all, as identifiers, so that none is read as syntax."""

    def alias(match: re.Match[str]) -> str:
        name = match[1]
        is_odd = name and (every or not name.isidentifier() or keyword.iskeyword(name))
        return f" _quoted_{name.encode().hex()}_ " if is_odd else match[0]

    return _QUOTED.sub(alias, text)


def unaliased(text: str, quote: str = "") -> str:
    """Put the names back."""

    def name(match: re.Match[str]) -> str:
        return quote + bytes.fromhex(match[1]).decode() + quote

    return _ALIAS.sub(name, text)


def blanked(text: str) -> str:
    """The text with every string and name in backticks replaced by as many underscores."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def delimiters(text: str) -> list[Delimiter]:
    """Locate the operators and brackets. A bracket has the depth of what surrounds it."""
    _require_few_terms(text.count("+"))
    with explained(f"Cannot read the formula {text!r}"):
        tokens = [t for t in tokenize(text) if t.kind in (t.Kind.OPERATOR, t.Kind.CONTEXT)]
    located: list[Delimiter] = []
    opened: list[str] = []
    for token in tokens:
        start = token.source_start or 0
        # The tokenizer joins neighbouring operators, as in `~ -1`, into one token.
        for offset in range(start, (token.source_end or start) + 1):
            symbol = text[offset]
            if symbol in ")]" and (not opened or opened.pop() + symbol not in ("()", "[]")):
                raise FormulaError(f"The {symbol!r} in {text!r} closes nothing.")
            located.append(Delimiter(symbol, offset, len(opened)))
            if symbol in "([":
                opened.append(symbol)
    if opened:
        raise FormulaError(f"The {opened[-1]!r} in {text!r} is never closed.")
    return located


def parse_terms(text: str) -> tuple[tuple[Term, ...], bool]:
    """Expand one part of a formula into its terms, as written; and say if it has an intercept."""
    _refuse_idle_powers(text)
    with explained(f"Cannot read {text.strip()!r} in the formula"):
        parsed: Any = _PARSER.get_terms(aliased(text))
        expanded = [term.factors for term in parsed.root if term != "1"]
    if any(factor.eval_method.value == "literal" for term in expanded for factor in term):
        raise FormulaError(
            f"{text.strip()!r} uses a number or a string as a term. "
            "Put arithmetic inside I(), as in I(2 * x), and odd names inside backticks."
        )
    terms = tuple(tuple(map(_factor, term)) for term in expanded)
    has_intercept = len(expanded) < len(parsed.root)
    return terms, has_intercept


def _factor(parsed: Any) -> Factor:
    is_code = parsed.eval_method.value == "python"
    return Factor(unaliased(parsed.expr, "`" if is_code else ""), is_code)


def _refuse_idle_powers(text: str) -> None:
    """Refuse ``age^2``, which the term algebra reads as ``age`` crossed with itself: ``age``."""
    if "^" not in text and "*" not in text:
        return
    symbols = {delimiter.offset: delimiter.symbol for delimiter in delimiters(text)}
    for offset, symbol in symbols.items():
        is_power = symbol == "^" or symbol + symbols.get(offset + 1, "") == "**"
        if is_power and symbols.get(len(text[:offset].rstrip()) - 1) != ")":
            raise FormulaError(
                f"In {text.strip()!r}, a power of one term is just that term. For its square, "
                "write I(x**2)."
            )


def linear_constraints(text: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Read restrictions such as ``"d = 1"`` as a matrix (q, k) and its right-hand side (q,)."""
    with explained(f"Cannot read {text!r} as restrictions on {', '.join(names)}"):
        signed = text
        if isinstance(text, str):
            signed = _signed(text)
        elif isinstance(text, list):
            signed = [_signed(restriction) for restriction in text]
        read = LinearConstraints.from_spec(signed, variable_names=list(names))
    return np.asarray(read.constraint_matrix, float), np.asarray(read.constraint_values, float)


def _signed(restriction: str) -> str:
    """Write "= -1" as "= 0 -1". Formulaic reads "= -" as one operator, which it does not know."""

    def with_zero(match: re.Match[str]) -> str:
        return f"{match[0]} 0" if match[1] else match[0]  # Otherwise it is a name in backticks.

    return re.sub(r"`[^`]*`|([=,])(?=\s*[-+])", with_zero, restriction)
