"""What every IV estimator gives: a solved system, its influence values, and a way to refit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrlate._errors import InputError
from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._directions import Directions
from mrlate.inference._estimate import Estimate
from mrlate.inference._resampling import Replicator, ResamplingPlan, refitting
from mrlate.inference._system import directions_of, influence_of, unadjusted_covariance
from mrlate.iv._data import IVBlock
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._iv import LinearSystem


@dataclass(frozen=True)
class IVFit(Migrated):
    """The output of an IV estimator, which its results hold and show.

    Attributes
    ----------
    effect : Estimate
        The coefficients of the endogenous regressors.
    first_stages : tuple of Estimate
        For each endogenous regressor, the coefficients of the ``instruments``.
    n_params : int
        The K of the effect's small-sample correction.
    warnings : tuple
        About the input, and the columns that were dropped as collinear.
    """

    effect: Estimate
    first_stages: tuple[Estimate, ...]
    instruments: tuple[str, ...]
    cov_estimator: CovarianceEstimator
    n_params: int
    warnings: tuple[WarningText, ...]


@dataclass(frozen=True)
class Regressors:
    """How the treatment enters the structural equation: here as it is, in every row."""

    def columns(self, treatment: Floats, modifiers: Floats) -> Floats:
        """The columns (n, k) that the effect multiplies."""
        return treatment

    def known(self, treatment: Floats) -> Mask:
        """The rows (n,) on which the equation can be evaluated."""
        return ~np.isnan(treatment.sum(axis=1))

    def influence_on_fit(self, block: IVBlock, influence: Floats) -> Floats:
        """The part of the influence on the effect, (n, k), that moves the fitted values."""
        return influence


class IVEstimator(ABC):
    """An IV estimator, solved on one design.

    Attributes
    ----------
    system : LinearSystem
        Its equations, with c coefficients in all.
    effect_combinations : (k, c) array
        The combinations of those coefficients that are the effect.
    """

    first_stage: FirstStage
    system: LinearSystem
    effect_combinations: Floats

    @property
    def effect(self) -> Floats:
        """The estimates, (k,)."""
        return self.effect_combinations @ self.system.values

    @property
    def n_params(self) -> int:
        """The K of the effect's small-sample correction."""
        return self.first_stage.n_exog + len(self.effect_combinations)

    @property
    def n_unknown(self) -> int:
        """The number of rows on which the structural equation cannot be evaluated."""
        return 0

    @property
    def regressors(self) -> Regressors:
        """How the treatment enters the structural equation."""
        return Regressors()

    @property
    @abstractmethod
    def constructor(self) -> Callable[[Design], "IVEstimator"]:
        """What solves the same estimator on another design, such as a bootstrap's draw."""

    @property
    def instrument_weights(self) -> Floats:
        """The combination (L,) of the residualized instruments that the effect rests on."""
        on_effect = self.system.fitted_instruments @ self.effect_combinations[0]
        return on_effect[self.first_stage.residualized.at["z"]]

    def unadjusted_covariance(self) -> Floats:
        """The effect's, (k, k), under homoskedasticity."""
        return unadjusted_covariance(self.system, self.effect_combinations)

    def influence(self) -> BlockInfluence:
        """Each row's influence on the effect."""
        return influence_of(self.system, self.effect_combinations)

    def directions(self) -> Directions:
        """The effect's directions."""
        return directions_of(self.system, self.effect_combinations)

    def bind(self, cov_estimator: CovarianceEstimator) -> CovarianceEstimator:
        """The covariance estimator with this estimate's bandwidth and effective clusters."""
        first_stage, weights = self.first_stage, self.instrument_weights
        squares = weights @ first_stage.gram @ weights
        weights = weights / np.sqrt(squares / first_stage.residualizer.total_weight)

        instrument = first_stage.combined(weights)
        cov_estimator = cov_estimator.with_bandwidth(lambda: self.influence().stacked()[:, 0])
        return cov_estimator.with_effective_clusters(first_stage.rows, instrument)


def refitting_design(
    design: Design, statistic: Callable[[Design], Floats], width: int
) -> Callable[[ResamplingPlan], Replicator]:
    """What repeats a statistic (width,) that is not linear in the rows' sums, by whole fits."""

    def build(plan: ResamplingPlan) -> Replicator:
        if not design.in_memory:
            raise refits_refused("jackknife" if plan.seed is None else "bootstrap")
        return refitting(partial(_on_draw, statistic, replace(design, clusters=())), width)(plan)

    return build


def refits_refused(kind: str) -> InputError:
    """The error for draws that would each take many passes over a scan."""
    return InputError(
        f"Each {kind} draw would have to fit the scan again, as it must with interact= or "
        "controls=True. Leave cov_type= out."
    )


def _on_draw(
    statistic: Callable[[Design], Floats], design: Design, frequency_weights: Integers
) -> Floats:
    return statistic(design.resampled(frequency_weights))
