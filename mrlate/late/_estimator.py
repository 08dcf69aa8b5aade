"""From a design to the effect, the compliers' mean outcomes and both first stages, with errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrlate._errors import InputError
from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Integers
from mrlate._warnings import WarningText
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._linear import with_errors
from mrlate.inference._wild_draws import with_wild_tests
from mrlate.late._adjust import Adjustment
from mrlate.late._equations import FIRST_STAGES, Equations, products
from mrlate.late._interacted import Interacted, equations
from mrlate.late._stage import Part, Sample, Stage
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import side_by_side

_NOT_INTERACTED = {
    "unadjusted": "its errors are heteroskedastic by construction. Use 'robust'.",
    "wild": "its draws would hold the instruments' products with those terms fixed, though they "
    "are estimated. Use 'jackknife', or fit each value of the covariate separately.",
}


@dataclass(frozen=True)
class LateFit(Migrated):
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
    cov_estimator: CovarianceEstimator
    n_params: int
    warnings: tuple[WarningText, ...]
    adjust: bool = False


def solve(stage: Stage, adjust: bool) -> Equations:
    """The equations. Adjusted ones are followed by the paper's, which set the means' level."""
    if not adjust:
        return equations(stage, products())
    adjusted, papers = Adjustment(stage).products, products()

    def both(block: Part) -> dict[str, Floats]:
        first, second = adjusted(block), papers(block)
        return {name: side_by_side([first[name], second[name]], len(block)) for name in first}

    return equations(stage, both)


def prepare(design: Design, adjust: bool) -> Equations:
    """Check a design, and solve its equations."""
    sample, ends = Sample(design), design.ends(lambda chunk: chunk.outcome.values[:, 0])
    _rank.require_variation(ends, "outcome", design.outcome.names[0], sample.present)
    return solve(Stage(sample), adjust)


def estimate(system: Equations, cov_estimator: CovarianceEstimator, adjust: bool) -> LateFit:
    """Give the equations their errors."""
    stage, width = system.stage, system.width
    design = stage.design
    cov_estimator = cov_estimator.with_bandwidth(
        lambda: stage.rows.stacked(system.influence(system.treatment_effects[:1]))[:, 0]
    )
    cov_estimator = with_effective_clusters(cov_estimator, stage)
    if cov_estimator.resamples and (adjust or stage.interacted):
        reported = refitted(_reported(system), partial(_refit, adjust), design, cov_estimator)
        stages = with_errors(
            LinearSystem(stage.residualized, FIRST_STAGES),
            cov_estimator,
            design.absorbed_parameters,
        )
    else:
        wanted = _combinations(system)
        joint = errors_of(
            system, cov_estimator, np.vstack([wanted, *(system[e] for e in FIRST_STAGES)])
        )
        reported, stages = joint[: len(wanted)], joint[len(wanted) :]
        reported = with_wild_tests(reported, system, wanted, cov_estimator).shifted(_shift(system))
        if isinstance(system, Interacted):
            slopes = system.slopes_of_single_clusters(cov_estimator.clusters)
            reported = reported.unmeasured(np.array([False, *slopes, False, False]))
    treated, untreated = stages[: len(stage.instruments)], stages[len(stage.instruments) :]
    return LateFit(
        effect=reported[:width],
        means=reported[width:],
        first_stages=(treated, untreated),
        instruments=stage.instruments,
        cov_estimator=cov_estimator,
        n_params=stage.n_params + width - 1,
        warnings=(*design.warnings, *stage.warnings),
        adjust=adjust,
    )


def with_effective_clusters(
    cov_estimator: CovarianceEstimator, stage: Stage
) -> CovarianceEstimator:
    """The rule, with its effective number of clusters for z̃a − z̃b."""
    contrast = stage.coefficients @ [1, -1] if len(stage.instruments) > 1 else np.ones(1)
    contrast /= np.sqrt(
        contrast @ stage.residualized.gram[3:, 3:] @ contrast / stage.residualizer.absorber.weight
    )
    return cov_estimator.with_effective_clusters(
        stage.rows, lambda block: stage.net_z(block).dot(contrast)
    )


def errors_of(
    system: Equations, cov_estimator: CovarianceEstimator, combinations: Floats
) -> Estimate:
    """Combinations of the coefficients, with errors that need no refitting."""
    kind = cov_estimator.kind
    if system.stage.interacted and kind in _NOT_INTERACTED:
        raise InputError(f"interact= cannot use cov_type={kind!r}: {_NOT_INTERACTED[kind]}")
    return with_errors(system, cov_estimator, system.stage.design.absorbed_parameters, combinations)


def refitted(
    values: Floats,
    refit: Callable[[Stage], Floats],
    design: Design,
    cov_estimator: CovarianceEstimator,
) -> Estimate:
    """Draws of estimates that are not linear in the rows' sums, each from a whole fit."""
    if not design.in_memory:
        raise refits_refused(cov_estimator.kind)
    return cov_estimator.from_refits(values, partial(_draw, refit, replace(design, clusters=())))


def refits_refused(kind: str) -> InputError:
    """The error for draws that would each take many passes over a scan."""
    return InputError(
        f"Each {kind} draw would have to fit the scan again, as it must with adjust=True, "
        "interact= or controls=True. Use cov_type='clustered' or, with few clusters, 'wild'."
    )


def _draw(refit: Callable[[Stage], Floats], design: Design, frequency_weights: Integers) -> Floats:
    return refit(Stage(Sample(design.resampled(frequency_weights))))


def _refit(adjust: bool, stage: Stage) -> Floats:
    return _reported(solve(stage, adjust))


def _reported(system: Equations) -> Floats:
    return _combinations(system) @ system.values + _shift(system)


def _combinations(system: Equations) -> Floats:
    """The effect and its slopes; then λa and λb, which lie around the paper's average of them."""
    effects = system.treatment_effects[: system.width]
    middle = (system.treated + system.untreated)[-system.width] / 2
    return np.vstack([effects, middle + effects[0] / 2, middle - effects[0] / 2])


def _shift(system: Equations) -> Floats:
    return np.append(np.zeros(system.width), [system.stage.sample.centre] * 2)
