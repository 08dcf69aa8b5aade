"""Estimators that fill in an unknown treatment from a prediction, and then run 2SLS.

With R for being known, π for its probability and m for the prediction, the treatment is

    D* = m + R·(D − m)/π,

whose mean is D's if either π or m is right (Robins, Rotnitzky and Zhao 1994).
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate._warnings import InferenceWarning, WarningText
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator, Scores
from mrlate.inference._directions import Directions, orthonormal
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._reliability import about_the_errors
from mrlate.inference._system import estimate_system
from mrlate.iv._anderson_rubin import LINEAR
from mrlate.iv._first_stage import FirstStage, IVData
from mrlate.iv._results import IVResults, alternatives_table
from mrlate.iv._strength import refuse_own_treatment, require_few_dummies, weak_instrument
from mrlate.iv._two_stage import TwoStageFit, TwoStageLeastSquares, iv_where_known
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import weighted
from mrlate.linear._residualize import Residualizer
from mrlate.linear._ridge import standardised
from mrlate.report import _tables
from mrlate.report._tables import Table

# The rows whose treatment is known, seen as a draw from all rows with some probabilities.

_MOST_ARMS = 5  # Among more instruments, such as judges, a few may well have no known row.


@dataclass(frozen=True)
class Subsample:
    """The rows whose treatment is known, as a random draw: a validation sample, or respondents.

    Attributes
    ----------
    known : (nobs,) array of bool
        R, the rows that were drawn.
    probability : (nobs,) array
        π, each row's probability of being drawn.
    units : Groups
        What may have been drawn together: the clusters, or else single rows.
    """

    known: Mask
    probability: Floats
    units: Groups

    @classmethod
    def of(cls, design: Design, probability: Floats | None) -> "Subsample":
        """By default π is the share known. The units are the clusters in which draws bunch most."""
        known = ~np.isnan(design.treatment.values[:, 0])
        if probability is None:
            probability = np.full(design.nobs, known.mean())
        ways = design.clusters or (_single_rows(design.nobs),)
        bunching = [_square(way.sums(known - probability)) for way in ways]
        return cls(known, probability, ways[int(np.argmax(bunching))])

    @classmethod
    def of_rows(cls, known: Mask, probability: Floats) -> "Subsample":
        """A draw whose units are single rows."""
        return cls(known, probability, _single_rows(len(known)))

    @property
    def certain(self) -> bool:
        """Whether every row was bound to be drawn."""
        return bool((self.probability == 1).all())

    @property
    def inverse(self) -> Floats:
        """R/π, (nobs,)."""
        return self.known / self.probability

    @property
    def surprise(self) -> Floats:
        """R − π, (nobs,)."""
        return self.known - self.probability

    @cached_property
    def bunching(self) -> float:
        """The correlation of the draws within a unit: 1 if units are drawn whole."""
        units, surprise = self.units, self.surprise
        spare = len(surprise) - units.count
        if not spare or not np.ptp(surprise):
            return 0.0
        means = units.sums(surprise) / np.bincount(units.codes)
        within = _square(surprise - means[units.codes]) / spare
        return float(np.clip(1 - within / surprise.var(), 0, 1))

    @property
    def bunched(self) -> bool:
        """Whether that correlation matters: the less of it will do, the larger the units are."""
        sizes = np.bincount(self.units.codes)
        return bool(self.bunching * max(float(sizes @ sizes / sizes.sum()), 10) > 0.5)

    def by_unit(self, spreads: Floats) -> Floats:
        """Each unit's variance of a total, to which each row's draw adds with its spread."""
        apart, together = self.units.sums(spreads**2), self.units.sums(spreads) ** 2
        return (1 - self.bunching) * apart + self.bunching * together

    def score(self, values: Floats) -> float:
        """The z statistic of Σ values·(R − π), which tests that they do not predict the draw.

        Its variance is the larger of the expected and the observed one, so that neither a rare
        category with no row drawn nor an outlier that was drawn can reject alone.
        """
        terms = values * self.surprise
        spreads = values * np.sqrt(self.probability * (1 - self.probability))
        if not spreads.any():
            return np.nan
        variance = self.by_unit(spreads).sum() * max(1, _square(terms) / _square(spreads))
        return float(terms.sum() / np.sqrt(variance)) if variance > 0 else np.nan

    def score_within(self, groups: Groups) -> float:
        """The z statistic for draws that go together in some groups, across their units."""
        others = groups.among_others(self.surprise, self.units)
        return self.score(others) / np.sqrt(2)  # Each pair of rows counts twice.


def require_known_in_each_arm(first_stage: FirstStage, known: Mask, message: str = "") -> None:
    """Refuse known rows that cannot show how the instruments move the treatment."""
    z = first_stage.rows.stacked(first_stage.z)
    side = first_stage.rows.stacked(first_stage.fitted)[known, 0]
    is_flat = False
    if z.shape[1] <= _MOST_ARMS:
        centred = (z[known] - z[known].mean(axis=0)) / z.std(axis=0)
        is_flat = bool(np.linalg.eigvalsh(centred.T @ centred)[0] < 1e-12 * len(centred))
    if is_flat or side.min() >= 0 or side.max() <= 0:
        raise InputError(message or about_a_blank_arm(first_stage.design))


def about_a_blank_arm(design: Design) -> str:
    """Why no estimator or bound can use an arm without a known treatment, and what to do."""
    return (
        f"The treatment {design.treatment.names[0]!r} is missing in every row of one arm of "
        f"{design.instruments.terms[0]!r}, so nothing shows how many are treated there. If no one "
        "in that arm could be treated, a blank means 0: fill it in."
    )


def _single_rows(nobs: int) -> Groups:
    return Groups("", np.arange(nobs), nobs)


def _square(values: Floats) -> float:
    return float(values @ values)


# Estimators that fill in an unknown treatment from a prediction, and then run 2SLS.


@dataclass(frozen=True)
class AugmentedFit(TwoStageFit):
    """The output of such an estimator, with each row's ``influence`` on the effect, (nobs,)."""

    influence: Floats


class Augmented(TwoStageLeastSquares):
    """2SLS with the treatment D*, for a design in memory.

    Parameters
    ----------
    treatment : (nobs,) array
        D*.
    is_certain : bool
        Whether every row's treatment was bound to be known.
    """

    def __init__(self, data: IVData, treatment: Floats, is_certain: bool) -> None:
        self._is_certain = is_certain
        super().__init__(data, treatment)
        require_few_dummies(self.first_stage)
        refuse_own_treatment(self.first_stage)

    def fit(self, cov_estimator: CovarianceEstimator) -> AugmentedFit:
        """Give the effect, the reduced form and the first stage their errors."""
        fit = super().fit(cov_estimator)
        return AugmentedFit(**vars(fit), influence=self.influence().stacked()[:, 0])

    @cached_property
    def pulls(self) -> Floats:
        """How far each row's D* moves the effect, up to sign: (nobs,)."""
        return self.sensitivities(self.effect_combinations)[:, 0] * self.effect

    def sensitivities(self, combinations: Floats) -> Floats:
        """What each row's outcome is multiplied by in some coefficients (k, c), (nobs, k)."""
        columns = self.first_stage.rows.stacked(self.first_stage.residualized.values)
        fitted = columns @ (self.system.fitted_instruments @ combinations.T)
        return weighted(fitted, self.first_stage.design.weights)

    def weak_instrument(self, fit: TwoStageFit, remedy: str) -> WarningText | None:
        """The warning, with a ``remedy`` for the part that is due to the unknown rows."""
        advice = LINEAR.advice(fit) + ("" if self._is_certain else f" {remedy}")
        return weak_instrument(self.first_stage, fit, advice)

    def unequal_variances(self, fit: TwoStageFit) -> WarningText | None:
        """D*'s variance varies with π and m, even if the outcome's does not."""
        if fit.cov_estimator.kind != "unadjusted" or self._is_certain:
            return None
        n_absorbed = self.first_stage.design.absorbed_parameters
        parts = [self.effect_combinations]
        (robust,) = estimate_system(self.system, fit.cov_estimator.analytic, n_absorbed, parts)
        ratio = robust.std_errors[0] / fit.effect.std_errors[0]
        if ratio < 1.1:
            return None
        return WarningText(
            "unequal-variances",
            InferenceWarning,
            f"The robust standard error is {ratio:.1f} times the unadjusted one, which takes the "
            "corrected treatment to be as noisy in every row. Leave cov_type= out.",
        )


def iv_on_subsample(design: Design, subsample: Subsample, options: Options) -> tuple[Estimate, int]:
    """2SLS on the known rows weighted by 1/π, and their number."""
    weights = design.normalised_weights / subsample.probability
    return iv_where_known(replace(design, weights=weights), design.treatment.values[:, 0], options)


def with_gaps_filled(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Predictors (nobs,) with their means in their gaps, and indicators of where those are."""
    filled = {}
    for name, values in columns.items():
        gaps = np.isnan(values)
        filled[name] = np.where(gaps, np.nanmean(values), values)
        if gaps.any():
            filled[f"{name} is missing"] = gaps.astype(float)
    return filled


def standardised_residuals(residualizer: Residualizer[Any], columns: Floats) -> Floats:
    """Predictors (nobs, m) net of the controls and effects, less any of which nothing is left."""
    residuals = residualizer.residuals(columns)
    return standardised(residuals[:, ~residualizer.spans(columns, residuals)])


# The results of an estimator that fills in an unknown treatment.


class AugmentedResults(IVResults):
    """A base class for the results of 2SLS on a treatment that was filled in."""

    _estimator_name: ClassVar[str]
    _fit: AugmentedFit

    def __init__(self, design: Design, fit: AugmentedFit, from_checks: list[WarningText]) -> None:
        about_errors = about_the_errors(fit.cov_estimator, fit.effect)
        super().__init__(design, fit, [*fit.warnings, *from_checks, *about_errors])

    @remembered
    def alternatives(self) -> pd.DataFrame:
        """The estimate beside the simpler ones that the summary shows.

        All use the fit's controls, effects, weights and clusters. After a bootstrap or a jackknife,
        the others' errors are analytic.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``std_error``, ``lower``, ``upper`` and ``nobs``. An estimate
            that its rows cannot give, as when each known row is alone in its group, is NaN.
        """
        return alternatives_table(
            {self._estimator_name: (self._estimate, self.nobs), **self._others}
        )

    @abstractmethod
    def _simpler_estimates(self, options: Options) -> dict[str, tuple[Estimate, int]]:
        """Each under its name, with its number of rows."""

    @cached_property
    def _others(self) -> dict[str, tuple[Estimate, int]]:
        return self._simpler_estimates(self._cov_estimator.without_resampling.options)

    def _effect_scores(self) -> Scores:
        first_stage, influence = self._residualized_instruments, self._fit.influence[:, None]
        fitted = first_stage.residualized.vector(z=self._fit.first_stages[0].values)
        direction = orthonormal(fitted[:, None], first_stage.residualized.gram)
        loadings = np.eye(first_stage.residualizer.rank + 2)[:, -1:]
        instrument = first_stage.combined(direction[first_stage.residualized.at["z"], 0])
        directions = Directions(
            first_stage.residualizer, lambda b: instrument(b)[:, None], loadings
        )
        return Scores(lambda block: influence[block.rows], directions)

    def _analytic_effect(self) -> Estimate:
        """The effect with errors from its influence values, whatever the fit's covariance."""
        return self._cov_estimator.analytic.estimate(
            self._estimate.values, n_params=self._n_params, influence=self._fit.influence[:, None]
        )

    def _estimates_and_first_stage(self) -> list[Table]:
        others = []
        for name, (estimate, _) in self._others.items():
            others += _tables.estimate_rows(tidy(estimate, [name]))
        effect = _tables.estimate_rows(self.tidy())
        estimates = self._estimates_table(effect, others)
        return [estimates, self._first_stage_table(self._first_stages)]
