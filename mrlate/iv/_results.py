"""What the results of every IV estimator hold and show."""

import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, require_choice
from mrlate._typing import Floats
from mrlate._warnings import WarningText, about_outcome, by_severity, warn
from mrlate.base._findings import WORST_CASE, Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._matching import FitInfluence
from mrlate.base._other_libraries import OF_RESULTS, FirstStageTable, hinting
from mrlate.base._removal import remembered
from mrlate.base._results import ModelInfo, Results, tidy
from mrlate.data._cohort import ON_A_SCAN, Cohort
from mrlate.data._design import Design
from mrlate.inference._covariance import Scores
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import read_level
from mrlate.inference._small_sample import divisors
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.iv import _attrition
from mrlate.iv._anderson_rubin import (
    LINEAR,
    AndersonRubin,
    Capacity,
    LinearAndersonRubin,
    overidentification,
)
from mrlate.iv._attrition import Attrition, AttritionAnalysis
from mrlate.iv._bounds import FIXED_LENIENCY, WorstCase
from mrlate.iv._descriptive import control_mean, first_stage_plot
from mrlate.iv._first_stage import FirstStage, IVData
from mrlate.iv._strength import effective_f
from mrlate.iv._two_stage import IVFit, TwoStageFit
from mrlate.report._fits import Experiment, ShownRange
from mrlate.report._tables import (
    Fact,
    Rounded,
    Row,
    Table,
    decimals,
    estimate_rows,
    estimates_table,
    interval_cell,
    share,
    with_error,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_INSTRUMENTS = 4
_LONGEST_TERM = 24


class IVResults(Results):
    """The first stages, the reduced form and the Anderson-Rubin set of an IV estimator."""

    if not TYPE_CHECKING:
        __getattr__ = hinting(OF_RESULTS)

    _capacity: ClassVar[Capacity] = LINEAR
    _plot_kinds: ClassVar[tuple[str, ...]] = ("first_stage",)
    _design: Design
    _fit: IVFit
    _cohort: Cohort | None  # None if no outcome is missing.

    def __init__(
        self,
        design: Design,
        fit: IVFit,
        warnings: Sequence[WarningText],
        estimate: Estimate | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        """By default ``params`` is the fit's effect, under the treatment's names."""
        super().__init__(
            model=ModelInfo._of(design, design.treatment.names if names is None else names),
            estimate=fit.effect if estimate is None else estimate,
            cov_estimator=fit.cov_estimator,
            sample=design.sample,
            n_params=fit.n_params,
            warnings=warnings,
        )
        self._hold(_design=design, _fit=fit)
        self._hold(_estimate=self._without_noise(self._estimate, self._labels))

    def _add_cohort(self, cohort: Cohort | None, found: list[WarningText]) -> None:
        """The last step of a fit: hold the rows without an outcome, and warn of them."""
        cohort, options = _attrition.with_instruments(cohort), self._cov_estimator.options
        if cohort and options.checks:
            found = [*found, *_attrition.about_attrition(cohort, options)]
        found = [about_outcome(warning, self._model.endog_names) for warning in found]
        self._hold(_cohort=cohort, _warnings=by_severity([*self._warnings, *found]))

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each instrument's coefficient in the first stage, with that stage's ``f_stat``.

        The F statistic is the Wald statistic, under the fit's covariance, per instrument. Several
        first stages, such as MR-LATE's ``treated`` and ``untreated``, are indexed by equation too.
        """
        self._require_instruments()
        tables = {
            name: tidy(stage, self._fit.instruments).assign(f_stat=f_statistic(stage))
            for name, stage in self._first_stages.items()
        }
        if len(tables) == 1:
            return FirstStageTable(tables.popitem()[1])
        return FirstStageTable(pd.concat(tables, names=["equation", "instrument"]))

    @property
    @remembered
    def effective_f(self) -> float:
        """Montiel Olea and Pflueger's (2013) F under the fit's covariance; of several, the least.

        With one instrument it is the first stage's ``f_stat``.
        """
        self._require_instruments()
        is_single = len(self._fit.instruments) == 1
        gram = np.ones((1, 1)) if is_single else self._residualized_instruments.gram
        return float(np.min([effective_f(stage, gram) for stage in self._fit.first_stages]))

    @property
    @remembered
    def reduced_form(self) -> pd.DataFrame:
        """The instruments' coefficients for the outcome on all rows, as in ``tidy()``."""
        self._require_instruments()
        return tidy(*self._reduced_form)

    @property
    def sargan(self) -> HypothesisTest:
        """The test that several instruments find the same effect, under the fit's covariance.

        It is the least Anderson-Rubin statistic. Where it does not apply, as with one instrument,
        ``pval`` is NaN and ``advice`` says why.
        """
        self._require_instruments()
        return self._overidentification

    j_stat = sargan

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the first stage over the instrument's distribution, or another plot.

        Parameters
        ----------
        kind : str, optional
            ``"first_stage"``. `ImputedIV` also has ``"sensitivity"``, and its default is
            ``"overlap"``: the estimated chances of being known, on each side of the instrument.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        self._require_instruments()
        kinds = self._plot_kinds
        return self._plot(require_choice("kind", kinds[0] if kind is None else kind, kinds), ax)

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The effect's ``conf_int()`` as a set, which after the wild bootstrap may have a gap.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        ConfidenceSet
        """
        self._require_errors("A confidence set")
        level = read_level(level)
        pieces = self._estimate.confidence_set(level, self._plotted_positions[0])
        return ConfidenceSet(pieces, level)

    def anderson_rubin_test(self, effect: Any = 0.0) -> HypothesisTest:
        """Test a value of the effect, however weak the first stage.

        Parameters
        ----------
        effect : float, default 0
            The hypothesised effect or, with several endogenous regressors, a list of them.

        Returns
        -------
        HypothesisTest
        """
        self._require_anderson_rubin(self._capacity.for_test)
        return self._anderson_rubin().test(effect)

    def anderson_rubin_set(self, level: float = 0.95) -> ConfidenceSet:
        """The effects that `anderson_rubin_test` does not reject.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        ConfidenceSet
            Unbounded when a first stage is not significant. With several instruments it is empty
            when they disagree about the effect.
        """
        self._require_anderson_rubin(self._capacity.for_set)
        return self._anderson_rubin_set(read_level(level))

    def attrition(self, arm: Any = None, level: float = 0.95) -> Attrition:
        """Whether the instrument predicts a missing outcome, and bounds that allow for it.

        It uses the rows with and without an outcome, and the fit's controls, effects, weights and
        covariance. Controls that are missing along with the outcome are left out.

        Parameters
        ----------
        arm : str, optional
            After OLS, the regressor that was assigned. A number here is read as the ``level``.
        level : float, default 0.95
            The level of the confidence intervals.

        Returns
        -------
        Attrition
            With ``summary()``, ``tidy()``, ``seen``, ``test``, ``itt`` and ``late``.
        """
        if isinstance(arm, Real):
            arm, level = None, float(arm)
        level = read_level(level)
        if arm is not None and self._fit.instruments and (arm,) != self._fit.instruments:
            raise InputError("The arms are those of the instruments. Call attrition() without one.")
        is_usual = self._with_missing and (self._fit.instruments or arm is None)
        found = self._usual_attrition(level) if is_usual else self._attrition_by(arm, level)
        assert found is not None
        warn(*found._warnings)
        return found

    @remembered
    def _usual_attrition(self, level: float) -> Attrition | None:
        """It is worth remembering only if some outcome is missing."""
        return self._attrition_by(None, level) if self._with_missing else None

    def _attrition_by(self, arm: str | None, level: float) -> Attrition:
        cohort, facts = self._with_missing, self._model._facts()
        if cohort is None:
            design = self._design if self._design.in_memory else None
            design = design and _attrition.if_binary(design, self._n_endog)
            cohort = Cohort(self.nobs, 0, design, reason=ON_A_SCAN)
        if cohort.design is None:
            return _attrition.unavailable(cohort, facts, level)
        if not self._fit.instruments:
            cohort = replace(cohort, design=_attrition.with_arm(cohort.design, arm))
        elif cohort.n_missing:
            return self._attrition_analysis.report(facts, level)
        return AttritionAnalysis(cohort, self._cov_estimator.options).report(facts, level)

    @cached_property
    def _attrition_analysis(self) -> AttritionAnalysis:
        assert self._cohort is not None
        return AttritionAnalysis(self._cohort, self._cov_estimator.options)

    @property
    def _with_missing(self) -> Cohort | None:
        """The cohort or, for results that were not given one, its counts."""
        if "_cohort" in vars(self):
            return self._cohort
        reason = "These results do not hold the rows without an outcome. Fit the model by itself."
        return Cohort.counted(self.nobs, self._sample, reason)

    def _common_facts(self) -> list[Fact]:
        cohort, test = self._with_missing, None
        if cohort is None:
            return super()._common_facts()
        if cohort.design is not None and self._fit.instruments:
            with suppress(MRLATEError):  # attrition() says why.
                test = self._attrition_analysis.test
        return [*super()._common_facts(), _attrition.missing_in_words(cohort, test)]

    def _shown_attrition(self, shown: Sequence[str]) -> ShownRange | None:
        if not self._with_missing:
            return None
        is_ols = not self._fit.instruments
        names_an_arm = is_ols and len(shown) == 1 and len(self._plotted()) > 1
        with suppress(MRLATEError):
            found = self.attrition(shown[0] if names_an_arm else None)
            if found.late:
                return ShownRange(found.late.lower, found.late.upper, ())
            if found.itt:
                return ShownRange(found.itt.lower, found.itt.upper, () if is_ols else ("ITT",))
        return ShownRange(np.nan, np.nan, ())

    @property
    def _other_gaps(self) -> str:
        """What a range for the unknown treatments assumes of the missing outcomes."""
        return "the missing outcomes cause no bias" if self._with_missing else ""

    def _scoped(self, bounds: Bounds) -> Bounds:
        """Bounds for the treatment's gaps, which say that they do not cover the outcome's."""
        if not self._other_gaps:
            return bounds
        scope = f"They cover the treatment alone, and hold if {self._other_gaps}: see attrition()."
        return replace(bounds, assumptions=(*bounds.assumptions, scope))

    @property
    def _reduced_form(self) -> tuple[Estimate, Sequence[str]]:
        """The instruments' coefficients for the outcome, and their names."""
        assert isinstance(self._fit, TwoStageFit)
        return self._fit.reduced_form, self._fit.instruments

    def _anderson_rubin(self) -> AndersonRubin:
        """The statistic, under the fit's covariance."""
        self._require_instruments()
        assert isinstance(self._fit, TwoStageFit)
        return LinearAndersonRubin(self._fit.moments, self._fit.effect.values, self._cov_estimator)

    @abstractmethod
    def _effect_scores(self) -> Scores:
        """Those of the `_plotted` estimates."""

    @property
    def _first_stages(self) -> dict[str, Estimate]:
        """Each first stage, under the name of its equation."""
        return dict(zip(self._plotted(), self._fit.first_stages, strict=False))

    @property
    def _residualized_instruments(self) -> FirstStage:
        """A first stage that has them, whatever its endogenous regressors."""
        return FirstStage(IVData(self._design), {}, ())

    def _plot(self, kind: str, ax: "Axes | None") -> "Axes":
        return first_stage_plot(self._residualized_instruments, self._is_partly_known, ax)

    @property
    def _is_partly_known(self) -> bool:
        """Whether some rows' treatment is unknown."""
        return bool(self._design.total(lambda chunk: np.isnan(chunk.treatment.values).any()))

    @property
    def _n_endog(self) -> int:
        return len(self._fit.effect.values)

    def _require_instruments(self) -> None:
        if not self._fit.instruments:
            raise InputError(
                "This needs instruments, and the model is OLS. Write [d ~ z] for 2SLS."
            )

    def _require_anderson_rubin(self, most: int) -> None:
        self._require_instruments()
        self._require_errors("The Anderson-Rubin test")
        self._capacity.require("Anderson-Rubin", len(self._fit.instruments), most)

    @remembered
    def _anderson_rubin_set(self, level: float) -> ConfidenceSet:
        return self._anderson_rubin().confidence_set(level)

    @cached_property
    def _overidentification(self) -> HypothesisTest:
        count = len(self._fit.instruments) - self._n_endog
        if not count:
            reason = "It needs more than one instrument for each endogenous regressor."
            return overidentification(count, reason=reason)
        if not self._cov_estimator.has_errors:
            reason = "It needs errors. Fit with another cov_type than 'none'."
            return overidentification(count, reason=reason)
        if count >= self._capacity.for_test:
            return overidentification(count, reason="It takes too long with so many instruments.")
        try:
            return self._test_overidentification(count)
        except MRLATEError as error:
            return overidentification(count, reason=str(error))

    def _test_overidentification(self, count: int) -> HypothesisTest:
        return overidentification(count, self._anderson_rubin())

    def _influence(self) -> FitInfluence:
        scores, clusters = self._effect_scores(), self._cov_estimator.clusters
        influence = scores.by_block.stacked()
        if self._cov_estimator.is_small_sample and len(clusters) < 2:
            influence /= divisors(scores.directions, clusters[0] if clusters else None)
        return FitInfluence.on(self._design, influence)

    @remembered
    def _experiment(self, level: float = 0.95) -> Experiment | None:
        if not self._fit.instruments:
            return None
        estimate, names = self._reduced_form
        mean = control_mean(self._with_outcomes)
        return mean, tidy(estimate, names, estimate.default_interval(level))

    @property
    def _with_outcomes(self) -> Design:
        """The design with the outcomes that the estimate used."""
        return self._design

    def _comparison_facts(self) -> dict[str, str]:
        if not self._fit.instruments:
            return {}
        weakest = np.min([f_statistic(stage) for stage in self._fit.first_stages])
        return {"First-stage F": decimals(weakest, 1)}

    def _count_facts(self, unknown: int) -> dict[str, str]:
        """A table's counts. A row that was kept without its outcome is no observation."""

        def without_outcome(chunk: Design) -> Any:
            lacking = np.isnan(chunk.outcome.values[:, 0])
            return lacking.sum(), np.isnan(chunk.treatment.values[lacking]).any(axis=1).sum()

        kept, without_both = self._design.total(without_outcome)
        facts = {"Observations": f"{self.nobs - kept:,}"}
        facts["Unknown treatment"] = f"{unknown - without_both:,}"
        return facts | ({"Kept without outcome": f"{kept:,}"} if kept else {})

    @property
    def _is_weak(self) -> bool:
        """By the first stages' F, so that a fit without checks is known for weak too."""
        is_warned = any(warning.code == "weak-instrument" for warning in self._warnings)
        return is_warned or any(f_statistic(stage) < WEAK_F for stage in self._fit.first_stages)

    def _as_shown(self, worst_case: WorstCase | None) -> ShownRange:
        """The worst-case bounds, with the conditions on which they hold."""
        lower, upper, direction = worst_case or (np.nan, np.nan, "")
        conditions = [direction] * bool(np.isinf([lower, upper]).any())
        conditions += [FIXED_LENIENCY] * bool(self._model._judges)
        return ShownRange(lower, upper, (*conditions, *filter(None, [self._other_gaps])))

    def _without_noise(self, estimate: Estimate, names: list[str]) -> Estimate:
        """The estimates, with no value or error for what is zero by construction but for rounding.

        The rows are read only if a coefficient and its error are tiny beside the others.
        """
        sizes = np.abs(estimate.values) + estimate.std_errors
        is_zero = sizes < 1e-9 * np.fmax.reduce(np.abs([0, *sizes, *self._estimate.values]))
        for row in np.flatnonzero(is_zero):
            # In the outcome's units, the most that it adds to a row must be tiny too.
            outcome, regressor = self._design.ends(partial(_outcome_and, names[row])).T
            is_zero[row] = sizes[row] * np.abs(regressor).max() < 1e-10 * np.ptp(outcome)
        return estimate.combined(np.diag(1.0 * ~is_zero)) if is_zero.any() else estimate

    def _estimates_table(self, *sections: list[Row]) -> Table:
        """The summary's estimates, and under them the reduced form."""
        reduced_form: list[Row] = []
        with suppress(MRLATEError):  # There is no instrument, or reduced_form says why not.
            reduced_form = estimate_rows(self.reduced_form)[:_SHOWN_INSTRUMENTS]
        title = "Reduced form, {}" if reduced_form[1:] else "Reduced form"
        reduced_form = [[title.format(name), *cells] for name, *cells in reduced_form]
        effects = next(filter(None, sections))
        if len(self._labels) == 1 and len(effects[0][0]) > _LONGEST_TERM:  # The formula has it all.
            effects[0] = [re.sub(r"\(.*\)$", "(...)", effects[0][0]), *effects[0][1:]]
        return estimates_table("", self._estimate.df, *sections, reduced_form)

    def _first_stage_table(self, stages: Mapping[str, Estimate]) -> Table:
        rows = []
        for equation, stage in stages.items():
            shown = zip(self._fit.instruments, stage.values, stage.std_errors, strict=True)
            for number, (name, value, error) in enumerate([*shown][:_SHOWN_INSTRUMENTS]):
                label = f"{equation} on {name}" if len(stages) > 1 else name
                f_stat = "" if number else decimals(f_statistic(stage))
                rows.append([label, *with_error(value, error), f_stat])
        return Table(["First stage", "Coefficient", "Std. err.", "F"], [rows])

    def _findings(self, with_set: bool, *more: Fact) -> tuple[list[Table], list[str]]:
        """The summary's lines on the bounds and on the instruments, and its remarks on them."""
        count, bounds = len(self._fit.instruments), self._shown_worst_case()
        lines: list[Row] = [*more]
        remarks = []
        if bounds and not np.isnan(bounds.lower):
            error = self._estimate.std_errors[0]
            ends = interval_cell(bounds[:2], error if np.isfinite(error) else None)
            cell = Rounded(f"{ends}, if the known answers are right")
            cell.exact = cell.replace(ends, ends.exact)
            lines.append([WORST_CASE, cell])
            if bounds.conditions:
                remarks.append(f"The bounds hold if {', and if '.join(bounds.conditions)}.")
            if not (self._doubts or bounds.lower <= self._estimate.values[0] <= bounds.upper):
                remarks.append("The estimate can miss the bounds, by sampling error of its own.")
        if with_set:
            with suppress(MRLATEError):  # There are no errors, or too few clusters for it.
                lines.append(["Anderson-Rubin set", f"{self.anderson_rubin_set()}, at 95%"])
        if count > self._n_endog and self._cov_estimator.has_errors:
            if self._n_endog == 1:
                lines.append(["Effective F", decimals(self.effective_f)])
            test = self.sargan if count <= self._capacity.for_set else None
            if test and not np.isnan(test.pval):
                lines.append(["Overidentification", test._outcome])
        if count > _SHOWN_INSTRUMENTS:
            remarks.append(f"first_stage and reduced_form list all {count} instruments.")
        return [Table((), [lines], align="l")] if lines else [], remarks

    def _counts_in_words(self, counts: Mapping[str, int]) -> list[Fact]:
        """The summary's lines on how many rows are in each state of a binary treatment."""
        labels = {"treated": "Treated", "untreated": "Untreated", "unknown": "Unknown"}
        if counts["both"]:
            labels["both"] = "Given as both"
        facts = {
            label: share(counts[state], sum(counts.values())) for state, label in labels.items()
        }
        if self._design.disputed is not None:
            disputed = self._design.total(lambda chunk: np.asarray(chunk.disputed).sum())
            lacking = counts["unknown"] - disputed
            facts["Unknown"] += f": {disputed:,} disagree, and {lacking:,} lack a report"
        return [*facts.items()]


def _outcome_and(name: str, chunk: Design) -> Floats:
    """The outcome and a regressor, (n, 2). What has no column has ones, or larger modifiers."""
    parts = [part for part in (chunk.controls, chunk.treatment) if name in part.names]
    regressor = np.abs(chunk.modifiers.values).max(axis=1, initial=1)
    if parts:
        regressor = parts[0].values[:, parts[0].names.index(name)]
    return np.column_stack([chunk.outcome.values[:, 0], regressor])


def alternatives_table(fits: Mapping[str, tuple[Estimate, int]]) -> pd.DataFrame:
    """Rival estimates of one effect, each with its number of rows, as ``alternatives()`` has it."""
    rows = [tidy(estimate, [name]).assign(nobs=nobs) for name, (estimate, nobs) in fits.items()]
    return pd.concat(rows).drop(columns=["tstat", "pvalue"])
