"""Fill in the unknown treatments and the missing outcomes, and run 2SLS on the filled columns.

With π = P(seen | observed) and m = E(V | observed), a step fills V with m + seen·(V − m)/π.

1. Among the rows with an outcome, fill the treatment.
2. Among the rows with a treatment, fill the outcome.
3. Among all rows, fill both for those that lack both, from the results of 1 and 2.

If an unknown row's odds of treatment are ω times those of a known row that looks the same, then,
with q = ωm + 1 − m, the treatment is

    D*(ω) = ωm/q  in an unknown row,      D + (1 − π)/π · ω/q² · (D − m)  in a known one.

Estimating m adds seen·(D − m)·x′H⁻¹a to a row's influence, where x is its predictors, H the logit's
Hessian, and a = Σ w·z̃·(1 − seen/π)·m(1 − m)·x. Draws carry that term, and do not refit the logits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.data._design import Design
from mrlate.imputed._predictors import (
    MAIN,
    MINOR,
    Observed,
    calibrated,
    for_outcomes,
    response_of_others,
    telling_clusters,
)
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._augmented import Augmented, AugmentedFit, Subsample, require_known_in_each_arm
from mrlate.iv._bounds import FilledIn, Filling, WorstCase
from mrlate.iv._first_stage import FirstStage, IVData, are_small, rows_with_outcome
from mrlate.linear._matrices import weighted
from mrlate.linear._ridge import Predictors, Ridge, RidgeLogit, missed_products, standardised

FLOOR = 0.02  # Of π.
_AS_INFINITE = 1e9  # Odds beyond which the worst case stands in.

# Gives a learner's log odds (nobs,) from a design, the features by name, y, and the rows to use.
Learn = Callable[[Design, dict[str, Floats], Mask, Mask], Floats]


# One step, and a column's steps.


class Fill:
    """One column's part in one step, which concerns n of the nobs ``rows``.

    A seen row has the weight ``mass`` in m, and stands for mass/π rows.

    Attributes
    ----------
    seen : (n,) array of bool
    inverse, predicted, errors : (n,) array
        seen/π; m, which leaves out the row itself; and V − m, or 0 where V is missing.
    """

    def __init__(
        self, rows: Mask, values: Floats, probability: Floats, model: Ridge, mass: Floats | int = 1
    ) -> None:
        self.rows, self.seen, self._model, self._mass = rows, ~np.isnan(values), model, mass
        self.inverse = self.seen / np.maximum(probability, FLOOR)
        self.predicted = model.left_out()
        self.errors = np.nan_to_num(values - self.predicted)

    def added(self, ratio: Floats | float = 1.0) -> Floats:
        """What the step adds (nobs,) to a column with zeros in its gaps, at each row's ω."""
        shift, slope = self._tilted(ratio)
        added = np.zeros(len(self.rows))
        if_seen = slope * (self._mass * self.inverse - 1) * self.errors
        added[self.rows] = np.where(self.seen, if_seen, self.predicted + shift)
        return added

    def first_step(self, pulls: Floats, ratio: Floats | float = 1.0) -> Floats:
        """Each row's influence by way of m on Σ pulls·added, (nobs, k). A right π cancels it."""
        by_mean = self._tilted(ratio)[1] * (1 - self._mass * self.inverse)
        influence = np.zeros(pulls.shape)
        influence[self.rows] = self._model.influence(weighted(pulls[self.rows], by_mean))
        return influence

    def _tilted(self, ratio: Floats | float) -> tuple[Floats | float, Floats | float]:
        """How far ω moves m, and the derivative by m of the result."""
        if isinstance(ratio, float):  # It is 1.
            return 0.0, 1.0
        ratio, chance = ratio[self.rows], np.clip(self.predicted, 0, 1)
        q = ratio * chance + 1 - chance
        return ratio * chance / q - chance, ratio / q**2


class Filled:
    """A column with gaps, and the ``fills`` of its steps."""

    def __init__(self, values: Floats) -> None:
        self.given, self.base = values, np.nan_to_num(values)
        self.fills: list[Fill] = []

    def values(self, ratio: Floats | float = 1.0) -> Floats:
        """The column (nobs,) after those steps."""
        return sum((fill.added(ratio) for fill in self.fills), self.base)

    def first_step(self, pulls: Floats, ratio: Floats | float = 1.0) -> Floats:
        """Each row's influence (nobs, k) by way of every m. Step 3 weights the one before it."""
        influence = self.fills[-1].first_step(pulls, ratio)
        for earlier in self.fills[:-1]:
            influence += earlier.first_step(weighted(pulls, self.fills[-1].inverse), ratio)
        return influence

    def with_more_of_given(self, extra: Floats) -> Floats:
        """Average the values so far with the given ones, whose weight is ``extra`` (nobs,)."""
        self.base = self.base + extra / (1 + extra) * np.nan_to_num(self.given - self.values())
        return self.values()

    @property
    def odds(self) -> Floats:
        """For each row (nobs,), how many others it stood for in the first step."""
        odds = np.zeros(len(self.given))
        for fill in self.fills[:1]:
            odds[fill.rows] = fill.seen * (fill.inverse - 1)
        return odds


# The models of each step.


def _first_stage(data: IVData) -> FirstStage:
    return FirstStage(data, {"d": attrgetter("contrast")}, data.design.treatment.names)


class Steps:
    """The models of the steps that a design needs.

    Attributes
    ----------
    treatment, outcome : Filled
        The outcome is less its mean, and in units of its standard deviation ``spread``.
    chances : list of (nobs,) array
        Each step's π before its floor, with NaN in the rows that it does not concern.
    learned : list of array
        The learner's log odds, in the order in which it was asked.
    step_one : (Design, Predictors) or None
        If it has small groups: its rows, and its predictors apart from the others' response.
    """

    def __init__(self, data: IVData, learn: Learn | None, as_stored: bool) -> None:
        self._data, self._learn, self._as_stored = data, learn, as_stored
        design = data.design
        self.learned: list[Floats] = []
        self.step_one: tuple[Design, Predictors] | None = None
        self.chances: list[Floats] = []
        self.spread = np.nanstd(design.outcome.values)
        self.treatment = Filled(design.treatment.values[:, 0])
        self.outcome = Filled((design.outcome.values[:, 0] - data.y_mean) / self.spread)
        known, has_y = ~np.isnan(self.treatment.given), rows_with_outcome(design)
        if (known & has_y).all():
            return
        self._of_all = _first_stage(data)
        self._require_complete_rows(known, has_y)
        if (has_y & ~known).any():
            self._fill_treatment(has_y)
        if (known & ~has_y).any():
            self._fill_outcome(known)
        if not (known | has_y).all():
            self._fill_both(known | has_y)

    def _require_complete_rows(self, known: Mask, has_y: Mask) -> None:
        design, first_stage = self._data.design, self._of_all
        require_known_in_each_arm(first_stage, known)
        first_stage.require_outcome_left()
        if has_y.all():
            return
        outcome, complete = design.outcome.names[0], known & has_y
        for state, side in enumerate(("untreated", "treated")):
            if not has_y[design.treatment.values[:, 0] == state].any():
                raise InputError(
                    f"The outcome {outcome!r} is missing in every row that is known to be {side}, "
                    "so nothing shows what it would be there."
                )
        text = (
            f"No row in one arm of {design.instruments.terms[0]!r} has both the treatment and the "
            f"outcome {outcome!r}, so nothing shows what the missing ones would be there."
        )
        require_known_in_each_arm(first_stage, complete, text)

    def _among(self, rows: Mask, role: str) -> FirstStage:
        """The first stage on the rows that have the outcome, or the treatment."""
        if rows.all():
            return self._of_all
        try:
            return _first_stage(IVData(self._data.design.without(~rows, "left out")))
        except InputError as error:
            raise InputError(f"Among the rows that have the {role}: {error}") from None

    def _fill_treatment(self, rows: Mask) -> None:
        """Step 1, by two logits."""
        first_stage = self._among(rows, "outcome")
        design, treatment = first_stage.design, first_stage.design.treatment.values[:, 0]
        known = ~np.isnan(treatment)
        observed = Observed.of(
            first_stage, design.extras, with_outcome=True, as_stored=self._as_stored
        )
        self.step_one = (design, observed.predictors) if observed.small else None
        observed = observed.with_shares(response_of_others(each, known) for each in observed.small)
        probability, observed = self._response(design, observed, known)
        self._record(rows, probability)
        model = self._logit(design, observed, treatment == 1, known)
        self.treatment.fills.append(Fill(rows, treatment, probability, model))

    def _fill_outcome(self, rows: Mask) -> None:
        """Step 2."""
        extras = {**for_outcomes(self._data.design), "the treatment": self.treatment.given}
        first_stage, y = self._among(rows, "treatment"), self.outcome.given[rows]
        extras = {role: values[rows] for role, values in extras.items()}
        self.outcome.fills += self._regressions(first_stage, extras, rows, [y], 1.0 * ~np.isnan(y))

    def _fill_both(self, seen: Mask) -> None:
        """Step 3.

        Some rows lack both by coincidence, for the reasons of steps 1 and 2. They are like the
        complete rows, weighted by the product of those steps' odds. The rest are like all rows.
        """
        coinciding = np.minimum(self.treatment.odds * self.outcome.odds, 1 / FLOOR)
        coinciding /= max(coinciding.sum() / np.count_nonzero(~seen), 1)
        both = self.treatment, self.outcome
        columns = [np.where(seen, each.with_more_of_given(coinciding), np.nan) for each in both]
        extras, rows = for_outcomes(self._data.design), np.ones_like(seen)
        fills = self._regressions(self._of_all, extras, rows, columns, seen + coinciding)
        for column, fill in zip(both, fills, strict=True):
            column.fills.append(fill)

    def _regressions(
        self,
        first_stage: FirstStage,
        extras: dict[str, Floats],
        rows: Mask,
        columns: list[Floats],
        mass: Floats,
    ) -> list[Fill]:
        """A logit for being seen, and a regression for each column (n,), weighted by ``mass``.

        The regressions have every absorbed effect, however small its groups, and the same terms.
        So they keep a constant effect right where only the groups decide who is seen.
        """
        observed, seen = Observed.of(first_stage, extras, with_outcome=False), mass > 0
        probability, observed = self._response(first_stage.design, observed, seen)
        self._record(rows, probability)
        predictors = observed.for_regression(first_stage.design)
        models = [Ridge(predictors, column, mass) for column in columns]
        self._add_products(observed, models)
        pairs = zip(columns, models, strict=True)
        if mass.max() > 1:  # Then π is the expected mass, so that mass/π averages 1 in any arm.
            of_seen = Ridge(observed.predictors, mass, seen).index
            probability = probability * np.maximum(of_seen, 1)
        return [Fill(rows, column, probability, model, mass) for column, model in pairs]

    def _record(self, rows: Mask, probability: Floats) -> None:
        self.chances.append(np.full(len(rows), np.nan))
        self.chances[-1][rows] = probability

    def _response(self, design: Design, observed: Observed, seen: Mask) -> tuple[Floats, Observed]:
        """π; and what m may use, with any clusters that predict being seen."""
        model = self._logit(design, observed, seen, np.ones_like(seen))
        probability = model.mean(model.index)
        telling = [] if self._as_stored else telling_clusters(design, seen, probability)
        for clusters in telling:
            probability = calibrated(probability, seen, clusters)
        shares = [each.sums(1.0 * seen) / np.bincount(each.codes) for each in telling]
        by_row = [share[each.codes] for share, each in zip(shares, telling, strict=True)]
        return probability, observed.with_shares(by_row)

    def _logit(self, design: Design, observed: Observed, y: Mask, used: Mask) -> Ridge:
        predictors = observed.predictors
        if self._learn:
            self.learned.append(self._learn(design, observed.features, y, used))
            predictors = predictors.joined(standardised(self.learned[-1][:, None]), MAIN)
        model = RidgeLogit(predictors, 1.0 * y, used)
        self._add_products(observed, [model])
        return model

    def _add_products(self, observed: Observed, models: list[Ridge]) -> None:
        if not self._as_stored:
            residuals = [model.residuals for model in models]
            products = missed_products(observed.main, observed.encouraged, residuals)
            for model in models:
                model.add(products, MINOR)


# 2SLS on the filled columns.


@dataclass(frozen=True)
class ImputedFit(AugmentedFit):
    """The output of ImputedIV.

    Attributes
    ----------
    probability, encouraged : (nobs,) array
        The product of a row's π, and whether the signed instrument is above its mean.
    learned : tuple of array
        The learner's log odds, if there is one.
    n_filled : int
        The number of outcomes that were filled in.
    """

    counts: dict[str, int]
    probability: Floats
    encouraged: Mask
    learned: tuple[Floats, ...]
    worst_case: WorstCase
    n_filled: int = 0


class ImputedEstimator(Augmented):
    """The augmented estimator with all of its models estimated.

    Attributes
    ----------
    data : IVData
        With Y* as its outcome, and the treatment as it was given.
    treatment, instrument : (nobs,) array
        D*; and z̃, signed so that it raises the treatment.
    """

    def __init__(self, design: Design, learn: Learn | None = None, as_stored: bool = False) -> None:
        self.data = given = IVData(design)
        given.require_varying_outcome()
        given.require_both_sides()
        self.steps = steps = Steps(given, learn, as_stored)
        self.n_filled = int(np.count_nonzero(~rows_with_outcome(design)))
        if self.n_filled:
            y = given.y_mean + steps.spread * steps.outcome.values()
            self.data = IVData(replace(design, outcome=replace(design.outcome, values=y[:, None])))
            self.data.share_controls(given)
        self.treatment = steps.treatment.values()
        super().__init__(self.data, self.treatment, is_certain=not steps.treatment.fills)
        z_tilde, weights = self.data.rows.stacked(self.first_stage.z_tilde), self.instrument_weights
        self.instrument, pulls = z_tilde @ weights, weighted(z_tilde, design.weights)
        central, of_outcome = None, None
        if steps.treatment.fills:
            of_treatment = steps.treatment.first_step(pulls)
            self.system.add_first_step("z", "d0", of_treatment)
            central = self._filling(self.treatment, of_treatment @ weights[:, None])
        if steps.outcome.fills:
            of_outcome = steps.spread * steps.outcome.first_step(pulls)
            self.system.add_first_step("z", "y", of_outcome)
            of_outcome = of_outcome @ weights[:, None]
            steps.outcome.fills.clear()  # Their predictors are large, and no longer needed.
        self.filled_in = FilledIn(self.first_stage, weights, central, of_outcome)

    def fit(self, cov_estimator: CovarianceEstimator) -> ImputedFit:
        """Give the effect, the reduced form and the first stage their errors."""
        if cov_estimator.kind == "unadjusted" and (self.data.n_unknown or self.n_filled):
            raise InputError(
                "ImputedIV cannot use cov_type='unadjusted': what it fills in is noisier in some "
                "rows than in others. Leave cov_type= out."
            )
        fit = super().fit(cov_estimator)
        raw = self.data.rows.stacked(self.first_stage.z) @ self.instrument_weights
        return ImputedFit(
            **vars(fit),
            counts=self.data.counts,
            probability=np.nanprod([np.ones(len(raw)), *self.steps.chances], axis=0),
            encouraged=raw > raw.mean(),
            learned=tuple(self.steps.learned),
            worst_case=self.filled_in.worst_case,
            n_filled=self.n_filled,
        )

    def extremes(self, odds: float) -> tuple[Filling, Filling]:
        """The least and greatest first stage for ω from 1/odds to odds, within the worst case."""
        filled_in = self.filled_in
        ends = [filled_in.central] * 2 if odds == 1 else [filled_in.least, filled_in.greatest]
        if 1 < odds < _AS_INFINITE and self.data.n_unknown:
            raising = np.where(self.instrument > 0, odds, 1 / odds)
            fillings = [*ends, filled_in.central, *map(self._tilted, (raising, 1 / raising))]
            stages = np.array([filling.stage for filling in fillings])
            wanted = np.clip([stages[2:].min(), stages[2:].max()], *stages[:2])
            ends = [fillings[np.argmax(stages == stage)] for stage in wanted]
        return ends[0], ends[1]

    def _tilted(self, ratio: Floats) -> Filling:
        """D*(ω), for each row's ω."""
        pulls = weighted(self.instrument[:, None], self.data.design.weights)
        treatment = self.steps.treatment
        return self._filling(treatment.values(ratio), treatment.first_step(pulls, ratio))

    def _filling(self, values: Floats, first_step: Floats) -> Filling:
        stage = float(self.instrument @ (self.data.rows.whole.w * values))
        return Filling(lambda block: values[block.rows], stage, first_step)


# The two designs in which ImputedIV is known to fail even if treatment is missing at random.

RARELY_KNOWN = 0.05
_TOO_MUCH = 0.2  # Of the weight on one side of the instrument.
_CLEAR_Z = 3


def run_checks(estimator: ImputedEstimator, fit: ImputedFit) -> list[WarningText]:
    """Every warning."""
    found = [estimator.weak_instrument(fit, "Good predictors= of the treatment can help.")]
    if estimator.data.n_unknown or estimator.n_filled:
        found += [_no_overlap(estimator), _response_in_groups(estimator)]
    return [warning for warning in found if warning]


def _no_overlap(estimator: ImputedEstimator) -> WarningText | None:
    weights = estimator.data.design.normalised_weights * estimator.instrument
    share = max(
        np.average(chance[rows] < RARELY_KNOWN, weights=weights[rows])
        for chance in estimator.steps.chances
        for side in (weights > 0, weights < 0)
        if (rows := side & ~np.isnan(chance)).any()
    )
    if share <= _TOO_MUCH:
        return None
    what, remedy = "a known treatment", "the worst-case bounds()"
    if estimator.n_filled:
        what, remedy = f"{what} and an outcome", "the bounds of attrition()"
    return WarningText(
        "no-overlap",
        AssumptionWarning,
        f"Some kinds of row almost never have {what}: those with a chance under "
        f"{RARELY_KNOWN:.0%} make up {share:.0%} of one side of the instrument. Their values are "
        "guessed from rows unlike them, so the estimate may be biased. See plot('overlap'), and "
        f"report {remedy}, which need no such guess.",
    )


def _response_in_groups(estimator: ImputedEstimator) -> WarningText | None:
    """The test leaves the others' response out of the logit, which would absorb what it seeks."""
    if estimator.steps.step_one is None:
        return None
    design, predictors = estimator.steps.step_one
    known = ~np.isnan(design.treatment.values[:, 0])
    partitions = [each.groups for each in design.fixed_effects if are_small(each.groups, design)]
    if not partitions:
        return None
    response = RidgeLogit(predictors, 1.0 * known, np.ones_like(known))
    subsample = Subsample.of_rows(known, response.mean(response.index))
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
