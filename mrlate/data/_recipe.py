"""Read a model's right-hand side again, on new data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing
from mrlate._formula import EffectTerm, Factor, Formula, column_of
from mrlate._typing import Floats, Mask
from mrlate.data import _types
from mrlate.data._coding import Coding
from mrlate.data._columns import Columns
from mrlate.data._evaluate import Variable
from mrlate.data._frame import Frame
from mrlate.data._groups import as_text, read_groups
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side


class NewRows(NamedTuple):
    """The ``complete`` rows of new data, whose groups are numbered as the sample's are.

    ``complete`` masks all of the new rows. ``treatment`` is (complete rows, treatment's terms).
    """

    complete: Mask
    controls: Columns
    modifiers: Columns
    treatment: Floats
    fixed_effects: list[FixedEffect]


@dataclass(frozen=True)
class Recipe:
    """How a sample's right-hand side was read.

    Attributes
    ----------
    codings : tuple of Coding
        Of the controls, of the modifiers, and of the treatment's and the fixed effects' factors;
        then of the endogenous regressors, unless they are a binary treatment.
    constant : dict
        If the intercept stands for some controls, the multiples of all whose sum is one.
    """

    formula: Formula
    codings: tuple[Coding, ...]
    constant: dict[str, float]

    def spelt(self, name: str) -> str:
        """A column's name as formulaic gives it, for which a yes/no is a category."""
        controls, modifiers, *_ = self.codings
        yes = modifiers.yes | controls.yes
        parts = [f"{part}[T.{yes[part]}]" if part in yes else part for part in name.split(":")]
        return ":".join(parts)

    def read(
        self, frame: Frame, scope: Mapping[str, Any], fitted: Sequence[FixedEffect]
    ) -> NewRows:
        """Code new data as the sample was coded. A row may lack its treatment only."""
        control_coding, modifier_coding, other_coding, *endog_coding = self.codings
        controls, has_controls = control_coding.apply(frame, scope)
        modifiers, has_modifiers = modifier_coding.apply(frame, scope)
        variables = other_coding.variables(frame, scope)
        rows = has_controls & has_modifiers
        for term in self.formula.fixed_effects:
            for factor in term.factors + term.slopes:
                rows &= ~variables[factor].missing

        def indicator(factor: Factor) -> Floats:
            return _types.as_binary(variables[factor].column(factor.text)[rows], factor.text)

        if endog_coding:
            endog, has_endog = endog_coding[0].apply(frame, scope)
            treatment = np.full((len(frame), len(endog)), np.nan)
            treatment[has_endog] = endog.values
            treatment = treatment[rows]
        else:
            products = [
                reduce(np.multiply, map(indicator, each)) for each in self.formula.treatment
            ]
            treatment = np.column_stack(products)
        fixed_effects = [
            _fixed_effect(term, effect.groups, variables, frame, rows)
            for term, effect in zip(self.formula.fixed_effects, fitted, strict=True)
        ]
        return NewRows(
            rows,
            controls.take(rows[has_controls]),
            modifiers.take(rows[has_modifiers]),
            treatment,
            fixed_effects,
        )


def _fixed_effect(
    term: EffectTerm, fitted: Groups, variables: Mapping[Factor, Variable], frame: Frame, rows: Mask
) -> FixedEffect:
    """A fixed effect on some rows of new data, with its groups numbered as ``fitted`` has them."""
    labels = []
    for factor in term.factors:
        name = column_of(factor)
        column = frame.column(name) if name in frame else variables[factor].column(factor.text)
        groups = read_groups(column, factor.text).groups(rows)
        labels.append(as_text(groups.labels[0])[groups.codes])
    new = pd.MultiIndex.from_arrays(labels)
    codes = pd.MultiIndex.from_arrays([*map(as_text, fitted.labels)]).get_indexer(new)
    if (codes < 0).any():
        raise InputError(
            f"{term.text!r} holds {listing(map(':'.join, new[codes < 0].unique()))}, which is not "
            "among the levels whose effect was fitted. Leave those rows out."
        )
    slopes = [np.asarray(variables[f].numbers(f.text, rows)) for f in term.slopes]
    return FixedEffect(Groups(term.text, codes, fitted.count), side_by_side(slopes, len(codes)))
