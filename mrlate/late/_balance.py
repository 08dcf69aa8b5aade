"""The balance test: MR-LATE with each covariate as the outcome should find no effect."""

from dataclasses import replace

import numpy as np

from mrlate._errors import InputError
from mrlate.data._columns import Columns
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.late import _interacted
from mrlate.late._equations import DIFFERENCE, Workspace, indicators, products


def covariate_effects(design: Design, inference: Inference) -> tuple[Estimate, Columns]:
    """The "effect" on each control that could show one, and those controls.

    With no unknown row there are none, and none for a control that ``interact=`` covers: their
    effects are zero by construction.
    """
    if not design.controls and not design.modifiers:
        raise InputError(
            "balance_test() compares the controls between the two groups of compliers, and this "
            "model has none. Add the covariates to the formula; an absorbed effect can be "
            "tested if it is written as C(name)."
        )
    treated, untreated = indicators(design)
    space = Workspace.of(design)
    tested = space.projection.kept[: len(design.controls)] & bool((treated == untreated).any())
    if design.modifiers:
        tested &= _interacted.beyond_modifiers(design)
    covariates = design.controls.select(tested)
    if not covariates:
        return Estimate(np.empty(0)), covariates
    if design.modifiers:
        joint = _interacted.System(space, covariates.values).estimate(inference)
        joint = joint[:: 1 + len(design.modifiers)]
    else:
        extra = space.projection.residuals(*products(design, covariates.values))
        space = replace(space, net=np.asfortranarray(np.hstack([space.net, extra])))
        joint = space.estimate(space.pairs(), inference)
    return joint.combined(np.kron(np.eye(len(covariates)), DIFFERENCE)), covariates


def advice(effects: Estimate, covariates: Columns, pval: float) -> str:
    """What to do about the test's outcome."""
    if not covariates:
        return (
            "There is nothing to test: no treatment is unknown, or interact= already covers "
            "every control."
        )
    if np.isnan(pval):
        return "There are too few clusters or draws to test so many covariates jointly."
    if pval >= 0.05:
        return "There is no evidence, at 5%, that the two groups of compliers differ."
    order = np.argsort(effects.pvalues)
    worst = [i for i in order if effects.pvalues[i] < 0.05] or order[:1]
    terms = " + ".join(dict.fromkeys(covariates.terms[i] for i in worst))
    return (
        "The compliers known to be treated differ from those known to be untreated, so MR-LATE is "
        f"biased if these covariates also shift the outcome. Refit with {terms!r} in interact=."
    )
