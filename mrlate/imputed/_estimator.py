"""Estimate π = P(known | observed) and m = P(treated | observed), and run 2SLS with D*.

If an unknown row's odds of treatment are ω times those of a known row that looks the same, then,
with q = ωm + 1 − m,

    D*(ω) = ωm/q  in an unknown row,      D + (1 − π)/π · ω/q² · (D − m)  in a known one.

At ω = 1 that is the estimate's own D* = m + R·(D − m)/π.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._augmented import (
    Augmented,
    AugmentedFit,
    Subsample,
    require_known_in_each_arm,
    with_gaps_filled,
)
from mrlate.iv._bounds import EffectRange, FilledIn, Filling, WorstCase
from mrlate.iv._first_stage import FirstStage, IVData, are_small
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side, weighted
from mrlate.linear._ridge import (
    Predictors,
    RidgeLogit,
    each_standardised,
    is_graded,
    normal_score,
    standardised,
)

# What the logits for being known and for being treated may use: all that is observed.
#
# The plain terms are hardly penalised. Products and curves are, since they only guard against a
# wrong functional form.

MAIN, MINOR, DUMMY = 0.1, 10.0, 4.0  # The penalties.
_FEW_INSTRUMENTS = 3  # Beyond these, only their combination enters the products.


def predictors(first_stage: FirstStage) -> Predictors:
    """Standardised columns, and the large groups. ``first_stage`` is that of Ta − Tb."""
    design, residualized = first_stage.design, first_stage.residualized
    z, z_tilde = (first_stage.rows.stacked(each) for each in (first_stage.z, first_stage.z_tilde))
    given = [*z.T]
    if len(given) > _FEW_INSTRUMENTS:
        z, z_tilde = z @ first_stage.coefficients, z_tilde @ first_stage.coefficients
    y = design.outcome.values[:, 0] - first_stage.data.y_mean
    residual = first_stage.rows.stacked(residualized.combination(residualized.vector(y=1)))
    # Rounded, so that ties stay ties, and a fitted part that is nothing is zero.
    residual, fitted = (np.round(part / y.std(), 9) for part in (residual, y - residual))
    controls = [*design.controls.values.T[first_stage.residualizer.kept]]
    y_score = normal_score(y)
    others = [*z_tilde.T, residual, fitted, y_score, *controls]
    others += with_gaps_filled(design.extras).values()
    if design.weights is not None:
        others.append(np.log(design.weights))
    instruments, others = [*each_standardised(z.T)], [*each_standardised(others)]
    main = [np.ones(design.nobs), *each_standardised(given), *others]

    def minor() -> Iterator[Floats]:
        for instrument in instruments:
            yield from (instrument * column for column in instruments + others)
        yield from (residual**2, y_score**2)
        for score in map(normal_score, filter(is_graded, [residual, *controls])):
            yield from (score, score**2)

    columns = np.fromiter(chain(main, each_standardised(minor())), (float, design.nobs)).T
    penalties = np.where(np.arange(columns.shape[1]) < len(main), MAIN, MINOR)
    large = [groups for groups in _partitions(design) if not are_small(groups, design)]
    return Predictors(columns, penalties, large, DUMMY)


def response_of_others(design: Design, known: Mask) -> Floats:
    """For each set of small groups, the share known among a row's companions: (nobs, sets)."""
    centred, shares = known - known.mean(), []
    small = [groups for groups in _partitions(design) if are_small(groups, design)]
    for groups in small:
        companions = np.maximum(groups.among_others(np.ones(design.nobs)), 1)
        shares.append(groups.among_others(centred) / companions)
    return side_by_side([*each_standardised(shares)], design.nobs)


def _partitions(design: Design) -> list[Groups]:
    return [*(effect.groups for effect in design.fixed_effects), *design.judges]


# Estimate π = P(known | observed) and m = P(treated | observed), and run 2SLS with D*.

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
        self.own_predictors = predictors(first_stage)
        others = response_of_others(design, known)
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


# The two designs in which ImputedIV is known to fail even if treatment is missing at random.

RARELY_KNOWN = 0.05
_TOO_MUCH = 0.2  # Of the weight on one side of the instrument.
_CLEAR_Z = 3


def run_checks(estimator: ImputedEstimator, fit: ImputedFit) -> list[WarningText]:
    """Every warning."""
    found = [estimator.weak_instrument(fit, "Good predictors= of the treatment can help.")]
    if estimator.data.n_unknown:
        found += [_no_overlap(estimator), _response_in_groups(estimator)]
    return [warning for warning in found if warning]


def _no_overlap(estimator: ImputedEstimator) -> WarningText | None:
    weights = estimator.data.design.normalised_weights * estimator.instrument
    rare = estimator.probability < RARELY_KNOWN
    share = max(
        weights[side & rare].sum() / weights[side].sum() for side in (weights > 0, weights < 0)
    )
    if share <= _TOO_MUCH:
        return None
    return WarningText(
        "no-overlap",
        AssumptionWarning,
        f"Some kinds of row almost never have a known treatment: those with a chance under "
        f"{RARELY_KNOWN:.0%} make up {share:.0%} of one side of the instrument. Their treatment is "
        "guessed from rows unlike them, so the estimate may be biased. See plot('overlap'), and "
        "report the worst-case bounds(), which need no such guess.",
    )


def _response_in_groups(estimator: ImputedEstimator) -> WarningText | None:
    """The test leaves the others' response out of the logit, which would absorb what it seeks."""
    design, known = estimator.data.design, estimator.subsample.known
    partitions = [each.groups for each in design.fixed_effects if are_small(each.groups, design)]
    if not partitions:
        return None
    probability = RidgeLogit(estimator.own_predictors, known, np.ones_like(known)).probability
    subsample = Subsample.of_rows(known, probability)
    for groups in partitions:
        if subsample.score_within(groups) > _CLEAR_Z:
            return WarningText(
                "response-in-groups",
                AssumptionWarning,
                f"Being known goes together within the groups of {groups.name!r}, which are too "
                "small for each to get its own chance of it. If they differ in compliance too, the "
                "estimate is biased. IV on the complete cases, in alternatives(), is valid if only "
                "the group decides who is known; the worst-case bounds() are valid either way.",
            )
    return None
