"""Estimate the effect, the compliers' mean outcomes and both first stages."""

from dataclasses import dataclass, replace

import numpy as np

from mrlate._typing import Floats
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._linear import WEAK_F, f_statistic, weakness
from mrlate.late import _interacted
from mrlate.late._equations import DIFFERENCE, Workspace, products
from mrlate.linear._projection import cross_product, mean


@dataclass(frozen=True)
class LateFit:
    """What one fit yields.

    Attributes
    ----------
    effect : Estimate
        ρ = λa − λb, then its slopes in any modifiers.
    means : Estimate
        λa and λb.
    first_stages : tuple of Estimate
        The instruments' coefficients for Ta and for Tb.
    """

    effect: Estimate
    means: Estimate
    first_stages: tuple[Estimate, Estimate]
    instruments: tuple[str, ...]
    inference: Inference
    n_params: int
    notes: tuple[str, ...]


def estimate(design: Design, inference: Inference) -> LateFit:
    """Fit MR-LATE."""
    outcome = design.outcome.values
    _rank.require_variation(outcome[:, 0], "outcome", design.outcome.names[0])
    space = Workspace.of(design, *([] if design.modifiers else products(design, outcome)))
    notes = [*design.notes, *space.notes, *_same_sign(space)]
    n_instruments, width = len(space.instruments), 1 + len(design.modifiers)
    if design.modifiers:
        interacted = _interacted.System(space, outcome)
        inference = inference.tuned(interacted.effect_influence)
        structural = interacted.estimate(inference)
        notes += _weak_interactions(interacted.conditional_first_stages(inference))
        system = space.system(space.on_instruments([0, 1]))
        first = system.estimate(inference, design.absorbed_parameters)
    else:
        system = space.system(space.pairs() + space.on_instruments([0, 1]))
        space.require_identified(system.values)
        inference = inference.tuned(lambda: system.influence()[:, :2] @ DIFFERENCE[0])
        joint = system.estimate(inference, design.absorbed_parameters)
        structural, first = joint[:2], joint[2:]
    first_stages = first[:n_instruments], first[n_instruments:]
    classical = system.estimate(inference.classical, 1)[-2 * n_instruments :]
    reason = weakness(first_stages, [classical[:n_instruments], classical[n_instruments:]])
    effect = structural.combined(np.kron(DIFFERENCE, np.eye(width)))
    notes += _weak(first_stages, reason, bool(design.modifiers)) + inference.notes(effect)
    return LateFit(
        effect=effect,
        means=_shifted(structural[[0, width]], mean(outcome, design.weights)),
        first_stages=first_stages,
        instruments=space.instruments,
        inference=inference,
        n_params=space.projection.rank + design.absorbed_parameters + width,
        notes=tuple(notes),
    )


def _shifted(means: Estimate, centre: Floats) -> Estimate:
    draws = None if means.draws is None else means.draws + centre
    return replace(means, values=means.values + centre, draws=draws)


def _same_sign(space: Workspace) -> list[str]:
    """Warn if the instruments move Ta and Tb together: the fitted values correlate positively."""
    gram = cross_product(space.net[:, : space.z.stop], space.design.weights)
    scale = np.sqrt(np.diag(gram))
    gram /= np.outer(scale, scale)
    if gram[0, 2:] @ np.linalg.solve(gram[2:, 2:], gram[2:, 1]) <= 0:
        return []
    names = space.design.treatment.names
    cause = (
        f"{names[1]!r} does not mark the surely untreated. If it is a second report of being "
        f"treated, write agreement({names[0]}, {names[1]})."
        if len(names) == 2
        else "the instrument changes whose treatment is known, or is too weak to use."
    )
    return [f"Both first stages have the same sign, so the estimate is not the effect: {cause}"]


def _weak(first_stages: tuple[Estimate, Estimate], reason: str, interacted: bool) -> list[str]:
    stats = [f_statistic(stage) for stage in first_stages]
    if not reason and np.isnan(stats).any() and np.isfinite(first_stages[0].cov).all():
        return ["The first-stage F cannot be computed: there are too few clusters or draws."]
    if not reason:
        return []
    remedy = "Without interact=, anderson_rubin_set()" if interacted else "anderson_rubin_set()"
    return [
        f"{reason} The estimate may be biased and its interval too narrow. {remedy} stays valid."
    ]


def _weak_interactions(conditional: float) -> list[str]:
    if not conditional < WEAK_F:
        return []
    return [
        f"The instrument is weak for some values of the terms in interact=: the conditional F is "
        f"{conditional:.1f}, below {WEAK_F:g}. Use fewer or coarser terms."
    ]
