"""Leave out what a product of terms repeats of the fixed effects and the controls.

formulaic omits a category's base from ``C(year):offered`` only if ``offered`` is also a term. But
the units' effects may span ``offered`` just as well, and only the data can show it. The base is
then left out here. Otherwise the last level would go as collinear, and become the base.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from mrlate._errors import InputError, listing
from mrlate._formula import Factor, Term, is_margin, term_name
from mrlate._typing import Floats, Mask
from mrlate.data._coding import Coding, Columns
from mrlate.data._design import Design
from mrlate.data._terms import Variable
from mrlate.linear._blocks import Block
from mrlate.linear._residualize import Residualizer

Variables = Mapping[Factor, Variable]


class _Margin(NamedTuple):
    """Some columns of a design's ``part``. If their sum is spanned, the one at ``base`` goes."""

    part: str
    columns: list[int]
    base: int


def beside_a_constant(design: Design, coding: Coding, variables: Variables) -> Design:
    """Without ``1 +`` a category has every level, which is one too many beside a constant."""
    alone = [term for term in coding.terms if len(term) == 1 and term[0] in coding.levels]
    margins = [m for term in alone for m in _sums("controls", design, term, coding, variables)]
    if margins and not design.fixed_effects:
        low, high = design.ends(lambda chunk: chunk.controls.values)
        is_constant = (low == high) & (low != 0)
        if not is_constant.any():
            return design
    return _without(design, [margin for margin in margins if len(margin.columns) > 1])


def without_spanned(design: Design, codings: Mapping[str, Coding], variables: Variables) -> Design:
    """The design less the bases and lower terms that it spans. ``codings`` is by part."""
    margins = [
        margin
        for part, coding in codings.items()
        for margin in _margins(part, design, coding, variables, codings["controls"])
    ]
    if not margins:
        return design
    in_question = {design.controls.terms[m.base] for m in margins if m.part == "controls"}
    others = np.array([term not in in_question for term in design.controls.terms], dtype=bool)
    rows = design.rows(partial(_fill, others, margins), len(others) + len(margins))
    residualizer = Residualizer(rows, attrgetter("controls"), first=_sums_of)
    spanned = residualizer.residualize(_sums_of).spanned("sums")
    return _without(design, [each for each, found in zip(margins, spanned, strict=True) if found])


def left_to_the_effects(design: Design, kept: Mask) -> Mask:
    """The controls (p,) that came with a product, as in ``a*b | unit``, and are not ``kept``."""
    if kept.all() or not (design.recipe and design.fixed_effects):
        return np.zeros(len(kept), dtype=bool)
    formula, present = design.recipe.formula, set(compress(design.controls.terms, kept))
    products = [term for term in formula.controls if len(term) > 1 and term_name(term) in present]
    products += formula.treatment + formula.instruments
    lower = {term_name(term) for term in formula.controls if is_margin(term, products)} - present
    return np.array([term in lower for term in design.controls.terms])


def _margins(
    part: str, design: Design, coding: Coding, variables: Variables, controls: Coding
) -> Iterator[_Margin]:
    columns: Columns = getattr(design, part)
    may_span = bool(design.fixed_effects or controls.levels or coding.levels)
    for term in coding.terms:
        if len(term) > 1 or (part != "controls" and not coding.intercept):
            yield from _sums(part, design, term, coding, variables)
        if not may_span:
            continue
        is_lower = part != "controls" and is_margin(term, coding.terms)
        categories = [f"{factor.text}[" for factor in term if factor in coding.levels]
        if is_lower or len(categories) > 1:
            for position in _positions(columns, term):
                if is_lower or not all(each in columns.names[position] for each in categories):
                    yield _Margin(part, [position], position)


def _sums(
    part: str, design: Design, term: Term, coding: Coding, variables: Variables
) -> Iterator[_Margin]:
    """For each category that has every level in a term, the columns that differ only in it."""
    for factor in (factor for factor in term if factor in coding.levels):
        columns, levels = getattr(design, part), coding.levels[factor]
        at = {columns.names[position]: position for position in _positions(columns, term)}
        labels = [f"{factor.text}[{level}]" for level in levels]
        if not any(labels[0] in name for name in at):
            continue
        base = _base(factor, variables[factor], levels)
        for name in (name for name in at if base is not None and labels[base] in name):
            names = [name.replace(labels[base or 0], label) for label in labels]
            if len(names) > 1 and at.keys() >= set(names):
                yield _Margin(part, [at[each] for each in names], at[name])


def _positions(columns: Columns, term: Term) -> list[int]:
    name = term_name(term)
    return [position for position, each in enumerate(columns.terms) if each == name]


def _base(factor: Factor, variable: Variable, levels: list[Any]) -> int | None:
    """Which level the others are measured from; None under contrasts that have no such level."""
    contrasts = variable.category.contrasts if variable.category else None
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    if contrasts is None:
        return 0
    if not isinstance(contrasts, TreatmentContrasts):
        return None
    base = contrasts.get_drop_field(levels, reduced_rank=False)
    if base not in levels:
        raise InputError(
            f"The base {base!r} of {factor.text!r} is not among its levels in the rows in use "
            f"({listing(levels)}). Name one of those."
        )
    return levels.index(base)


def _without(design: Design, margins: list[_Margin]) -> Design:
    for part in {margin.part for margin in margins}:
        keep = np.ones(len(getattr(design, part)), dtype=bool)
        keep[[margin.base for margin in margins if margin.part == part]] = False
        if keep.any() or part == "controls":  # Or else the fit says that nothing is left.
            design = design.with_columns(part, keep)
    return design


@dataclass(frozen=True, eq=False)
class _MarginBlock(Block):
    """The controls (n, p) that may span the margins, and each margin's sum (n, m)."""

    controls: Floats
    sums: Floats


def _fill(others: Mask, margins: list[_Margin], chunk: Design, block: Block) -> _MarginBlock:
    sums = [getattr(chunk, m.part).values[block.rows][:, m.columns].sum(axis=1) for m in margins]
    controls = np.asfortranarray(chunk.controls.values[block.rows][:, others])
    return _MarginBlock(**vars(block), controls=controls, sums=np.column_stack(sums))


def _sums_of(block: _MarginBlock) -> dict[str, Floats]:
    return {"sums": block.sums}
