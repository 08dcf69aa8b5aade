"""The formula grammar: cut a formula, in either spelling, into its parts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from mrlate._errors import FormulaError, require_count
from mrlate._limits import MOST_SLOPES
from mrlate._stored._state import Migrated
from mrlate.formula._formulaic import Factor, Term, blanked, delimiters, parse_terms

_SHAPES = "Write 'y ~ x + [d ~ z] | effects' or 'y ~ x | effects | d ~ z'."
# A bracket in which a '~' follows a term, as Python's own '~' never does; and any term beside it.
_BLOCK = re.compile(
    r"([\w)}]\s*)?(\[(?:[^][~]|\[[^][~]*\])*[\w)}\]]\s*~(?:[^][]|\[[^][]*\])*\])(\s*[\w({])?"
)
_LEAVE_OUT = re.compile(r"leave_out\(((?:[^(),]|\([^()]*\))*)\)")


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
    treatment, instruments, judges = (
        ((), (), ()) if block is None else _treatment_and_instruments(block)
    )
    return Formula(
        text=" ".join(text.split()),
        outcome=parse_terms(sides[0])[0],
        controls=_by_degree(controls),
        treatment=treatment,
        instruments=instruments,
        fixed_effects=_fixed_effects(rest[0]) if rest else (),
        intercept=intercept,
        judges=judges,
    )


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
    rest = "1" if others else f"{text[:start]}`{block.text}`{text[stop + 1 :]}"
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
    return treatment, _by_degree(instruments), tuple(dict.fromkeys(judges))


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
