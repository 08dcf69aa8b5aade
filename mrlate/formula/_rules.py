"""Refuse a formula that lacks a part which the model needs, or has one that it cannot use."""

from collections.abc import Collection
from functools import lru_cache
from itertools import permutations

from mrlate._errors import FormulaError, listing
from mrlate.formula._formulaic import Term
from mrlate.formula._grammar import Formula, term_name
from mrlate.formula._syntax import Code


def require_one_outcome(formula: Formula, model: str) -> None:
    """Refuse several outcomes."""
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
    """Require at least one instrument."""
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
            if code.contains(treatment) and not code.shifts:
                raise FormulaError(
                    f"{argument}= has {code.factor.text!r}, which is built from the treatment "
                    "itself. Leave it out."
                )


@lru_cache
def refuse_reuse(formula: Formula) -> None:
    """Refuse the treatment, or the outcome, in another role. What it is built from may recur."""
    codes = [(role, Code(factor)) for role, factor in formula.factors()]
    treatments = [Code(term[0]) for term in formula.treatment if len(term) == 1]
    for role, code in codes:
        if role in ("outcome", "treatment"):
            continue
        for treatment in treatments:
            if code.contains(treatment) and not code.shifts:
                raise FormulaError(
                    f"The treatment {treatment.factor.text!r} appears in the {role} "
                    f"{code.factor.text!r}, which must be exogenous. Remove it there. For an "
                    "effect that varies with covariates, use MRLATE's interact=."
                )
        if (code.factor,) in formula.outcome:
            raise FormulaError(
                f"The outcome {code.factor.text!r} is also used as {role}. Remove it there."
            )
