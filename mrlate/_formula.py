"""A formula's text, cut into roles and terms. It sees no data.

First come the grammar, in both of its spellings, and the rules for the parts that a model needs.
They rest on formulaic's tokenizer and algebra of terms, and on the syntax tree of a factor's code.
"""

import ast
import keyword
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise, permutations
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver, types
from formulaic.parser.algos.tokenize import tokenize

from mrlate._errors import FormulaError, MRLATEError, listing, require_count
from mrlate._limits import MOST_SLOPES, MOST_TERMS
from mrlate._stored._state import Migrated


class Factor(NamedTuple):
    """A column's name, or Python code that yields a column."""

    text: str
    is_code: bool = False


Term = tuple[Factor, ...]


class EffectTerm(NamedTuple):
    """A fixed effect: the factors whose crossing gives its levels, and its slopes."""

    text: str
    factors: tuple[Factor, ...]
    slopes: tuple[Factor, ...]


@dataclass(frozen=True)
class Formula(Migrated):
    """A model's terms by role.

    ``modifiers`` are those that the treatment effect may vary with, and ``judges`` the categories
    that stand in ``leave_out()`` among the instruments.
    """

    text: str
    outcome: tuple[Term, ...]
    controls: tuple[Term, ...] = ()
    treatment: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    modifiers: tuple[Term, ...] = ()
    fixed_effects: tuple[EffectTerm, ...] = ()
    intercept: bool = True
    judges: tuple[EffectTerm, ...] = ()

    def factors(self) -> Iterator[tuple[str, Factor]]:
        """Every factor with its role, in the order in which missing values are counted."""
        for role, terms in (
            ("outcome", self.outcome),
            ("treatment", self.treatment),
            ("control", self.controls + self.modifiers),
            ("instrument", self.instruments),
            ("judge", [judges.factors for judges in self.judges]),
            ("effect", [effect.factors for effect in self.fixed_effects]),
            ("slope", [effect.slopes for effect in self.fixed_effects]),
        ):
            for term in terms:
                for factor in term:
                    yield role, factor


def term_name(term: Term) -> str:
    """A term as it is written."""
    return ":".join(factor.text for factor in term)


# The grammar.

_SHAPES = "Write 'y ~ x + [d ~ z] | effects' or 'y ~ x | effects | d ~ z'."
# A bracket in which a '~' follows a term, as Python's own '~' never does; and any term beside it.
_BLOCK = re.compile(
    r"([\w)}]\s*)?(\[(?:[^][~]|\[[^][~]*\])*[\w)}\]]\s*~(?:[^][]|\[[^][]*\])*\])(\s*[\w({])?"
)
_LEAVE_OUT = re.compile(r"leave_out\(((?:[^(),]|\([^()]*\))*)\)")


def parse_formula(text: Any) -> Formula:
    """Read a formula. Whether it has the parts that a model needs is for that model to say."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string, not {type(text).__name__}. {_SHAPES}")
    return _parse(text)


@lru_cache  # A loop or a bootstrap reads one formula many times.
def _parse(text: str) -> Formula:
    first, *rest = _split(_with_plus(text), "|")
    sides = _split(first, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise FormulaError(
            f"{text!r} must begin with the outcome, one '~' and the controls (1 if there are "
            f"none). {_SHAPES}"
        )
    if "." in map(str.strip, re.split("[-+]", blanked(sides[1]))):
        raise FormulaError(
            "'.' does not stand for the other columns here. List them, as in "
            "'y ~ ' + ' + '.join(data.columns.drop('y'))."
        )
    controls, intercept, block = _controls_and_block(sides[1])
    if rest and len(_split(rest[-1], "~")) > 1:
        if block is not None:
            raise FormulaError(f"{text!r} names a treatment twice. {_SHAPES}")
        block = rest.pop()
    if len(rest) > 1 or any(len(_split(part, "~")) > 1 for part in rest):
        raise FormulaError(f"{text!r} has too many parts, or has them out of order. {_SHAPES}")
    if block and not intercept and "1" in map(str.strip, _split(block, "+~")):
        raise FormulaError(
            f"{text!r} removes the intercept, and has '1' beside the treatment or the instruments. "
            "Leave out one of the two."
        )
    treatment, instruments, judges = (
        ((), (), ()) if block is None else _treatment_and_instruments(block)
    )
    formula = Formula(
        text=" ".join(text.split()),
        outcome=_outcome(sides[0]),
        controls=_by_degree(controls),
        treatment=treatment,
        instruments=instruments,
        fixed_effects=_fixed_effects(rest[0]) if rest else (),
        intercept=intercept,
        judges=judges,
    )
    return without_repeated_controls(formula)


def _outcome(text: str) -> tuple[Term, ...]:
    """Before the tilde there is no intercept to add or remove, so ``y - 1`` is arithmetic."""
    terms = parse_terms(text)[0]
    has_minus = any(delimiter.symbol == "-" for delimiter in delimiters(text))
    if has_minus or any(part.strip("() ").isdecimal() for part in _split(text, "+")):
        raise FormulaError(
            f"The outcome {text.strip()!r} is not a term. For arithmetic, write I({text.strip()})."
        )
    return terms


def without_repeated_controls(formula: Formula) -> Formula:
    """A term that is its own instrument, as ``f`` is in ``[d*f ~ z*f]``, is just a control."""
    controls = {frozenset(term): term for term in formula.controls}
    for term in formula.treatment:
        if is_margin(term, formula.treatment) and set(term) in map(set, formula.instruments):
            controls.setdefault(frozenset(term), term)
    instruments = tuple(term for term in formula.instruments if frozenset(term) not in controls)
    treatment = tuple(
        term
        for term in formula.treatment
        if frozenset(term) not in controls or not is_margin(term, formula.treatment)
    )
    if not (instruments or formula.judges):  # The fit will say that the controls span them.
        instruments = formula.instruments
    exogenous = _by_degree(tuple(controls.values()))
    return replace(formula, controls=exogenous, treatment=treatment, instruments=instruments)


def is_margin(term: Term, terms: Collection[Term]) -> bool:
    """Whether one of the ``terms`` is its product with something else."""
    return any(set(term) < set(other) for other in terms)


def parse_modifiers(interact: Any, argument: str = "interact") -> tuple[Term, ...]:
    """Read an argument like ``interact=``: a right-hand side, or a list of terms."""
    parts = interact if isinstance(interact, list | tuple) else [interact]
    terms: tuple[Term, ...] = ()
    if all(isinstance(part, str) for part in parts):
        terms = parse_terms(" + ".join(parts))[0]
    if not terms:
        raise FormulaError(f"{argument}= takes terms, such as 'x1 + C(x2)', not {interact!r}.")
    return _by_degree(terms)


def _with_plus(text: str) -> str:
    """Read ``x [d ~ z] w`` as ``x + [d ~ z] + w``, as linearmodels does."""
    match = _BLOCK.search(blanked(text))
    if not match:
        return text
    term_before, _, term_after = match.groups()
    start, stop = match.span(2)
    before = " + " if term_before else ""
    after = " + " if term_after else ""
    return f"{text[:start]}{before}{text[start:stop]}{after}{text[stop:]}"


def _outermost(text: str, symbols: str) -> list[int]:
    """Where any of the symbols stands outside all brackets."""
    return [
        delimiter.offset
        for delimiter in delimiters(text)
        if delimiter.depth == 0 and delimiter.symbol in symbols
    ]


def _split(text: str, symbols: str) -> list[str]:
    cuts = _outermost(text, symbols)
    return [text[start + 1 : stop] for start, stop in pairwise([-1, *cuts, len(text)])]


def _by_degree(terms: tuple[Term, ...]) -> tuple[Term, ...]:
    return tuple(sorted(terms, key=len))


def _controls_and_block(text: str) -> tuple[tuple[Term, ...], bool, str | None]:
    """Take ``[d ~ z]`` out of the right-hand side."""
    brackets = _outermost(text, "[]")
    if not brackets:
        return *parse_terms(text), None
    start, stop, *others = brackets
    # With a name in its place, formulaic's own algebra tells whether the block is a plain term.
    block = Factor(text[start : stop + 1].replace("`", ""))
    is_added = not others and not text[:start].rstrip().endswith("-")
    rest = f"{text[:start]}`{block.text}`{text[stop + 1 :]}" if is_added else "1"
    terms, intercept = parse_terms(rest)
    if [term for term in terms if block in term] != [(block,)]:
        raise FormulaError(
            f"In {text.strip()!r}, one block [treatment ~ instruments] must be added with '+'. "
            "For an effect that varies with covariates, use interact=."
        )
    return tuple(term for term in terms if block not in term), intercept, text[start + 1 : stop]


def _treatment_and_instruments(
    block: str,
) -> tuple[tuple[Term, ...], tuple[Term, ...], tuple[EffectTerm, ...]]:
    sides = _split(block, "~")
    treatment = parse_terms(sides[0])[0]
    if len(sides) != 2 or not treatment or not sides[1].strip():
        raise FormulaError(f"{block.strip()!r} must read 'treatment ~ instruments'. {_SHAPES}")
    others, judges = [], []
    for part in _split(sides[1], "+"):
        match = _LEAVE_OUT.fullmatch(part.strip())
        if match and match[1].strip() and not _outermost(match[1], "+-*/"):
            factors = [_one_factor(piece, part) for piece in _split(match[1], ":^")]
            judges.append(EffectTerm(match[1].strip(), tuple(factors), ()))
        else:
            others.append(part)
    instruments = parse_terms("+".join(others) or "1")[0]
    return _by_degree(treatment), _by_degree(instruments), tuple(dict.fromkeys(judges))


def _fixed_effects(text: str) -> tuple[EffectTerm, ...]:
    if text.strip() in ("0", "1"):
        return ()
    fixed_effects = {}
    for part in _split(text, "+"):
        levels, slopes = _levels_and_slopes(part.strip())
        require_count(f"The number of slopes of {levels!r}", len(slopes), 0, MOST_SLOPES)
        effect = EffectTerm(
            part.strip(),
            tuple(_one_factor(piece, part) for piece in _split(levels, ":^")),
            tuple(_one_factor(piece, part) for piece in slopes),
        )
        fixed_effects[frozenset(effect.factors), frozenset(effect.slopes)] = effect
    return tuple(fixed_effects.values())


def _levels_and_slopes(text: str) -> tuple[str, list[str]]:
    """Cut ``state[t, t2]`` into ``state`` and its slopes."""
    if not text.endswith("]"):
        return text, []
    # The tokenizer keeps `state[t]` whole, as code. The list of slopes is the longest tail
    # that it reads, by itself, as one bracket.
    for start in (offset for offset, symbol in enumerate(text) if symbol == "["):
        try:
            delimiters(text[:start])
            outer = [
                delimiter.symbol for delimiter in delimiters(text[start:]) if delimiter.depth == 0
            ]
        except FormulaError:
            continue
        if outer == ["[", "]"] and text[start + 1] not in "['\"":
            return text[:start], _split(text[start + 1 : -1], ",")
    raise _not_an_effect(text)


def _one_factor(text: str, effect: str) -> Factor:
    if any(not delimiter.symbol.isspace() for delimiter in delimiters(text)):
        raise _not_an_effect(effect)
    terms, _ = parse_terms(text)
    if len(terms) != 1:
        raise _not_an_effect(effect)
    return terms[0][0]


def _not_an_effect(text: str) -> FormulaError:
    return FormulaError(
        f"Cannot read {text.strip()!r} as a fixed effect. Write 'a' for a column's levels, "
        "'a:b' or 'a^b' to cross two, and 'a[t, t2]' for levels with slopes; join them with '+'."
    )


# What a model needs.


def require_one_outcome(formula: Formula, model: str) -> None:
    if len(formula.outcome) != 1:
        raise FormulaError(
            f"{model} takes one outcome, and {formula.text!r} has {len(formula.outcome)}. "
            "For arithmetic on columns, use I(), as in I(a + b)."
        )


def require_shape(
    formula: Formula, model: str, example: str, treatments: Collection[int] = (1,)
) -> None:
    """Require one outcome, and a treatment with one of the given numbers of terms."""
    require_one_outcome(formula, model)
    for first, second in permutations(formula.treatment, 2):
        if set(first) < set(second):
            raise FormulaError(
                f"{model} takes one binary treatment, and {term_name(second)!r} is its product "
                "with something else. For an effect that varies, use MRLATE's interact=. For 2SLS "
                "on both, use LinearIV."
            )
    if len(formula.treatment) not in treatments:
        given = listing(map(term_name, formula.treatment)) or "none"
        raise FormulaError(
            f"{model} takes a treatment of {' or '.join(map(str, treatments))} column(s), as in "
            f"{example!r}; {formula.text!r} has {given}. For no endogenous regressor, or several, "
            "use LinearIV."
        )


def require_instruments(formula: Formula, model: str) -> None:
    if not (formula.instruments or formula.judges):
        raise FormulaError(
            f"{model} needs an instrument after the treatment's '~'. "
            "If there is none, see MinimumBiased."
        )


def refuse_fixed_effects(formula: Formula, reason: str) -> None:
    """Refuse fixed effects, for a model that is not linear."""
    if formula.fixed_effects:
        dummies = (
            ":".join(f"C({f.text})" for f in effect.factors) for effect in formula.fixed_effects
        )
        raise FormulaError(
            f"Fixed effects cannot be absorbed in {reason}. If they have few levels, add them to "
            f"the other terms: {' + '.join(dummies)}."
        )


def refuse_treatment_in(terms: tuple[Term, ...], formula: Formula, argument: str) -> None:
    """Refuse an argument's terms if they are built from the treatment itself."""
    for treatment in (Code(term[0]) for term in formula.treatment):
        for code in (Code(factor) for term in terms for factor in term):
            if code.is_built_from(treatment):
                raise FormulaError(
                    f"{argument}= has {code.factor.text!r}, which is built from the treatment "
                    "itself. Leave it out."
                )


@lru_cache
def refuse_reuse(formula: Formula) -> None:
    """Refuse the treatment, or the outcome, in another role. What it is built from may recur."""
    codes = [(role, Code(factor)) for role, factor in formula.factors()]
    treatments = [Code(term[0]) for term in formula.treatment if len(term) == 1]
    outcomes = [Code(term[0]) for term in formula.outcome if len(term) == 1]
    for role, code in codes:
        if role == "outcome":
            continue
        if any(ast.dump(code.core) == ast.dump(outcome.core) for outcome in outcomes):
            raise FormulaError(
                f"The outcome {code.factor.text!r} is also used as {role}. Remove it there."
            )
        for treatment in treatments if role != "treatment" else ():
            if code.is_built_from(treatment):
                raise FormulaError(
                    f"The treatment {treatment.factor.text!r} appears in the {role} "
                    f"{code.factor.text!r}, which must be exogenous. Remove it there. For an "
                    "effect that varies with covariates, use MRLATE's interact=."
                )


# Tokens and terms.

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")
_ALIAS = re.compile(r"_quoted_([0-9a-f]*)_")


class Delimiter(NamedTuple):
    """One operator or bracket of a formula, outside every quote and function call."""

    symbol: str
    offset: int
    depth: int


class _BoundedAlgebra(DefaultOperatorResolver):
    """formulaic's operators, which stop before they have made more terms than can be fitted."""

    @property
    def operators(self) -> list[types.Operator]:
        expansions = {"+": _sum, "-": _difference, "**": _power, "^": _power}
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


def _difference(operator: types.Operator, left: Any, right: Any) -> Any:
    """A minus that removes no term was meant as arithmetic."""
    removed = [term for term in right if term != "1"]
    if removed and not any(term in left for term in removed):
        raise FormulaError(
            f"'- {unaliased(str(removed[0]))}' removes a term, and there is no such term before "
            "it. For a difference, use I(), as in I(a - b)."
        )
    return operator.to_terms(left, right)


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


# A factor's code.

TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
FILLS = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate"}
SHIFTS = {"lag", "shift"}
WINDOWS = SHIFTS | {"diff", "pct_change", "rolling"}  # These read a fixed number of neighbours.
# All that depend on the order of the rows.
LAGS = WINDOWS | {"expanding", "ewm", "ffill", "bfill", "interpolate", "roll", "gradient"}
LAGS |= {"cumsum", "cumprod", "cummin", "cummax", "cumcount", "accumulate", "convolve"}


class Code:
    """A factor as a syntax tree, in which backticks and ``Q()`` have become plain names."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.tree: ast.expr = ast.Name(factor.text, ast.Load())
        if factor.is_code:
            with explained(f"Cannot read the term {factor.text!r} (put Python code inside I())"):
                parsed = ast.parse(aliased(factor.text, every=True).strip(), mode="eval")
            self.tree = _Unquote().visit(parsed.body)
        self.nodes = nodes = list(ast.walk(self.tree))
        self.calls = [node for node in nodes if isinstance(node, ast.Call)]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self.functions = {callee(c) for c in self.calls if isinstance(c.func, ast.Name)} - local
        self.variables = [name for name in variables_in(self.tree) if name not in local]
        self.constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        self.called = {callee(call) for call in self.calls}
        if "groupby" in self.called:  # As in transform("shift").
            self.called.update(name for name in self.constants if isinstance(name, str))

    @property
    def core(self) -> ast.AST:
        """The tree inside any ``I()`` or ``C()``."""
        node = self.tree
        while isinstance(node, ast.Call) and callee(node) in ("I", "C") and node.args:
            node = node.args[0]
        return node

    @property
    def lags_over_all_rows(self) -> bool:
        """Whether any of its lags is not taken within the groups of a ``groupby``."""
        by_group = [node for call in self.calls if is_grouped(call) for node in _own_parts(call)]
        return any(callee(call) in LAGS and call not in by_group for call in self.calls)

    def is_built_from(self, other: "Code") -> bool:
        """Whether the whole of another factor appears within this one, and is not lagged."""
        return ast.dump(other.core) in map(ast.dump, self.nodes) and not self.called & SHIFTS

    def passed_to(self, functions: Collection[str]) -> set[str]:
        """The variables that any of the given functions or methods reads."""
        return {name for c in self.calls if callee(c) in functions for name in variables_in(c)}


def column_of(factor: Factor) -> str:
    """The name that a factor is, inside any ``I()`` or ``C()``; empty if it computes something."""
    return getattr(Code(factor).core, "id", "") if factor.is_code else factor.text


def callee(call: ast.Call) -> str:
    """The name of the function or method that is called."""
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def is_grouped(call: ast.Call) -> bool:
    """Whether it calls a method of a ``groupby``."""
    match call.func:
        case ast.Attribute(ast.Call(ast.Attribute(_, "groupby"))):
            return True
    return False


def _own_parts(call: ast.Call) -> list[ast.AST]:
    """A call and all within its arguments, but not what it is a method of."""
    return [call, *(node for part in (*call.args, *call.keywords) for node in ast.walk(part))]


def variables_in(tree: ast.AST) -> list[str]:
    """The names that are read, and not called."""
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    return list(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in called))


class _Unquote(ast.NodeTransformer):
    """Turns the aliases of names in backticks, and calls of ``Q()``, into plain names."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(unaliased(node.id), node.ctx)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)
