"""Estimate π = P(known | observed) and m = P(treated | observed), and run 2SLS with D*.

If an unknown row's odds of treatment are ω times those of a known row that looks the same, then,
with q = ωm + 1 − m,

    D*(ω) = ωm/q  in an unknown row,      D + (1 − π)/π · ω/q² · (D − m)  in a known one.

At ω = 1 that is the estimate's own D* = m + R·(D − m)/π.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.imputed import _predictors
from mrlate.imputed._predictors import MAIN
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._augmented import Augmented, AugmentedFit
from mrlate.iv._data import IVData
from mrlate.iv._filled import EffectRange, FilledIn, Filling, WorstCase
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._subsample import Subsample, require_known_in_each_arm
from mrlate.linear._logit import Predictors, RidgeLogit
from mrlate.linear._matrices import weighted
from mrlate.linear._scaling import standardised

FLOOR = 0.02  # Of π.
_AS_INFINITE = 1e9  # Odds beyond which the worst case stands in.

# Gives a learner's log odds of being known and of being treated, each (nobs,).
Learn = Callable[[Predictors], tuple[Floats, ...]]


@dataclass(frozen=True)
class ImputedFit(AugmentedFit):
    """The output of ImputedIV.

    Attributes
    ----------
    probability, encouraged : (nobs,) array
        π before its floor, and whether the signed instrument is above its mean.
    learned : tuple of (nobs,) array
        The learner's log odds, if there is one.
    """

    counts: dict[str, int]
    probability: Floats
    encouraged: Mask
    learned: tuple[Floats, ...]
    worst_case: WorstCase


class ImputedEstimator(Augmented):
    """The augmented estimator with both of its models estimated, by ridge logits.

    Attributes
    ----------
    probability, predicted, instrument : (nobs,) array
        π before its floor; m; and z̃, signed so that it raises the treatment.
    """

    def __init__(self, design: Design, learn: Learn | None = None) -> None:
        self.data = data = IVData(design)
        data.require_varying_outcome()
        data.require_both_sides()
        treatment = design.treatment.values[:, 0]
        known = ~np.isnan(treatment)
        self.learned: tuple[Floats, ...] = ()
        self.probability, self.predicted = np.ones(design.nobs), treatment
        if data.n_unknown:
            self._fit_models(treatment, known, learn)
        subsample = Subsample.of_rows(known, np.maximum(self.probability, FLOOR))
        super().__init__(data, self.predicted, subsample)
        z_tilde, weights = data.rows.stacked(self.first_stage.z_tilde), self.instrument_weights
        self.instrument = z_tilde @ weights
        if data.n_unknown:
            self.system.add_first_step("z", "d0", self._first_step(z_tilde, 1.0))
        central = self._filling(1.0) if data.n_unknown else None
        self.filled_in = FilledIn(self.first_stage, weights, central)

    def _fit_models(self, treatment: Floats, known: Mask, learn: Learn | None) -> None:
        design = self.data.design
        first_stage = FirstStage(self.data, {"d": attrgetter("contrast")}, design.treatment.names)
        first_stage.require_outcome_left()
        require_known_in_each_arm(first_stage, known)
        self.own_predictors = _predictors.predictors(first_stage)
        others = _predictors.response_of_others(design, known)
        of_response = of_treatment = self.own_predictors.joined(others, MAIN)
        if learn:
            self.learned = learn(of_response)
            of_response, of_treatment = (
                of_response.joined(standardised(odds[:, None]), MAIN) for odds in self.learned
            )
        self.probability = RidgeLogit(of_response, known, np.ones_like(known)).probability
        self._treatment_model = RidgeLogit(of_treatment, treatment, known)
        self.predicted = self._treatment_model.left_out()

    def fit(self, cov_estimator: CovarianceEstimator) -> ImputedFit:
        """Give the effect, the reduced form and the first stage their errors."""
        if cov_estimator.kind == "unadjusted" and self.data.n_unknown:
            raise InputError(
                "ImputedIV cannot use cov_type='unadjusted': the imputed treatment is noisier in "
                "some rows than in others. Leave cov_type= out."
            )
        fit = super().fit(cov_estimator)
        raw = self.data.rows.stacked(self.first_stage.z) @ self.instrument_weights
        return ImputedFit(
            **vars(fit),
            counts=self.data.counts,
            probability=self.probability,
            encouraged=raw > raw.mean(),
            learned=self.learned,
            worst_case=self.filled_in.worst_case,
        )

    def effect_range(self, odds: float, cov_estimator: CovarianceEstimator) -> EffectRange:
        """The effects for every ω from 1/odds to odds. Beyond 1, they stay in the worst case."""
        filled_in = self.filled_in
        ends = [filled_in.central] * 2 if odds == 1 else [filled_in.least, filled_in.greatest]
        if 1 < odds < _AS_INFINITE and self.data.n_unknown:
            raising = np.where(self.instrument > 0, odds, 1 / odds)
            fillings = [*ends, filled_in.central, *map(self._filling, (raising, 1 / raising))]
            stages = np.array([filling.stage for filling in fillings])
            wanted = np.clip([stages[2:].min(), stages[2:].max()], *stages[:2])
            ends = [fillings[np.argmax(stages == stage)] for stage in wanted]
        return filled_in.between(ends[0], ends[1], cov_estimator)

    def _filling(self, ratio: Floats | float) -> Filling:
        """D*(ω), for each row's ω."""
        predicted, subsample = self.predicted, self.subsample
        q = ratio * predicted + 1 - predicted
        slope = ratio / q**2
        if_known = predicted + self.prediction_errors * (
            1 + slope * (1 / subsample.probability - 1)
        )
        values = np.where(subsample.known, if_known, ratio * predicted / q)
        first_step = self._first_step(self.instrument[:, None], slope)
        stage = float(self.instrument @ (self.data.rows.whole.w * values))
        return Filling(lambda block: values[block.rows], stage, first_step)

    def _first_step(self, instruments: Floats, slope: Floats | float) -> Floats:
        """Each row's influence on S(D*) by way of m, (nobs, L). It vanishes where π is right."""
        by_index = slope * (1 - self.subsample.inverse) * self.predicted * (1 - self.predicted)
        slopes = weighted(instruments, self.data.design.weights) * by_index[:, None]
        return self.prediction_errors[:, None] * self._treatment_model.sensitivity(slopes)
