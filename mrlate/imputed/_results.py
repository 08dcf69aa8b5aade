"""The results of ImputedIV."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, counted, require_number
from mrlate._warnings import WarningText
from mrlate.base._findings import Bounds
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.data._proxies import PREDICTOR
from mrlate.imputed._estimator import RARELY_KNOWN, ImputedEstimator, ImputedFit
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options, read_level
from mrlate.iv import _descriptive
from mrlate.iv._augmented import AugmentedResults
from mrlate.iv._bounds import EffectRange, worst_case_assumptions
from mrlate.iv._compliers import both_sides, compliers
from mrlate.iv._first_stage import IVData, rows_with_outcome
from mrlate.iv._structural import StructuralEquation
from mrlate.iv._two_stage import iv_where_known
from mrlate.report import _plots, _tables
from mrlate.report._fits import ASSUMPTION, ShownRange
from mrlate.report._tables import Fact, Rounded, Summarised, Table, implied_error, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What ``sensitivity()`` returns.

_TITLE = "Sensitivity to missing not at random"
_REMARKS = (
    "An unknown row's odds of treatment may be up to this many times higher, or lower, than those "
    "of a known row that looks the same. At 1 the treatment is missing at random, and in the worst "
    "case nothing is assumed.",
    "Missing treatment can change the effect's size. It cannot change the test of no effect in "
    "reduced_form, which needs no treatment.",
)


class OddsSensitivity(Summarised):
    """How far the effect can move if the treatment is not missing at random."""

    def __init__(self, table: pd.DataFrame, level: float, facts: list[Fact], outcome: str) -> None:
        self._table, self._level, self._facts, self._outcome = table, level, facts, outcome

    def tidy(self) -> pd.DataFrame:
        """The bounds ``lower`` and ``upper``, and ``conf_lower`` and ``conf_upper``, by odds."""
        return self._table.copy()

    def _summary_parts(self) -> tuple[Any, ...]:
        error = min(map(implied_error, self._table["conf_lower"], self._table["conf_upper"]))
        rows = [
            [_label(odds), *(Rounded.of(number(end, error), end) for end in ends)]
            for odds, *ends in self._table.itertuples()
        ]
        level = f"{100 * self._level:g}%"
        header = ["Odds", "Lower bound", "Upper bound", f"Lower {level}", f"Upper {level}"]
        return _TITLE, self._facts, [Table(header, [rows])], (), _REMARKS

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the bounds and their intervals against the odds.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        ax = _plots.axes(
            ax,
            xlabel="Odds ratio of treatment, unknown rows to like known ones",
            ylabel=f"Effect on {self._outcome}",
            title=_TITLE,
        )
        table = self._table.sort_index()
        _plots.zero_line(ax)
        _plots.ranges(ax, table, [_label(odds) for odds in table.index], self._level)
        return ax


def _label(odds: float) -> str:
    return "Worst case" if np.isinf(odds) else f"{odds:g}"


# The results of ImputedIV.

ODDS = (1, 1.5, 2, 3, np.inf)


class ImputedIVResults(AugmentedResults):
    """The results of `ImputedIV`. ``params`` holds the effect, under the treatment's name.

    ``alternatives()`` has IV on the complete cases, and IV with unknown taken as untreated. Both
    drop the rows without an outcome.
    """

    _estimator_name = "ImputedIV"
    _assumption = "missing at random"
    _plot_kinds = ("overlap", "sensitivity", "first_stage")
    _fit: ImputedFit

    def __init__(
        self, design: Design, fit: ImputedFit, found: list[WarningText], solved: ImputedEstimator
    ) -> None:
        super().__init__(design, fit, found)
        self._hold(_estimator=solved)

    @property
    def counts(self) -> pd.Series:
        """How many rows are ``treated``, ``untreated``, ``unknown``, and given as ``both``."""
        return pd.Series(self._fit.counts, dtype=int, name="rows")

    @property
    def imputed_treatment(self) -> pd.Series:
        """The filled treatment on the data's index, for another IV method; NaN in dropped rows.

        It has the true treatment's mean given what is observed, but is not confined to [0, 1]. Use
        all of its rows: if your method needs the outcome, fit with ``missing_outcome="drop"``.
        """
        values = self._sample.spread(self._estimator.treatment)
        return pd.Series(values, self._sample.index.copy(), name=self._names[0])

    def missingness(self, by: str | None = None) -> pd.DataFrame:
        """The rows that are treated, untreated and unknown. See `MRLATEResults.missingness`."""
        return _descriptive.missingness(self._design, by)

    @property
    @remembered
    def controls(self) -> pd.DataFrame:
        """The controls' coefficients in 2SLS on the filled columns, in the layout of ``tidy()``.

        After a bootstrap or a jackknife their errors are analytic.
        """
        equation = StructuralEquation(self._estimator)
        cov_estimator = self._cov_estimator.without_resampling
        estimate, names = equation.coefficients(self._fit.effect, cov_estimator)
        return tidy(estimate, [*self._names, *names])[1:]

    def compliers(self, covariates: Any = None) -> pd.DataFrame:
        """The covariates' means among compliers, from the filled treatment.

        See `MRLATEResults.compliers`. A covariate that also predicts who is known should be among
        the controls or the ``predictors``.
        """
        design = self._estimator.data.design
        treatment = replace(design.treatment, values=self._estimator.treatment[:, None])
        first_stage = both_sides(IVData(replace(design, treatment=treatment)))
        return compliers(first_stage, self._cov_estimator, covariates)

    def bounds(self, level: float = 0.95) -> Bounds:
        """The worst-case bounds: the range that complete treatments could have given.

        Missing outcomes stay as they were filled in. `attrition` has the bounds for those.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence interval.

        Returns
        -------
        Bounds
            Those of `sensitivity` at odds of infinity.
        """
        return self._bounds(read_level(level))

    def sensitivity(self, odds: Any = ODDS, level: float = 0.95) -> OddsSensitivity:
        """How far the effect can move if the treatment is not missing at random.

        Missing outcomes stay as they were filled in.

        Parameters
        ----------
        odds : float or list of float, default (1, 1.5, 2, 3, inf)
            The most by which an unknown row's odds of treatment may differ, either way, from those
            of a known row that looks the same. 1 gives the estimate, and infinity the worst case.
        level : float, default 0.95
            The level of the confidence intervals.

        Returns
        -------
        OddsSensitivity
            With ``tidy()``, ``summary()`` and ``plot()``.
        """
        if odds is ODDS:
            return self._usual_sensitivity(read_level(level))
        listed = np.array(odds, dtype=object).ravel().tolist()
        factors = [require_number("odds", each, 1, np.inf) for each in listed]
        if not factors:
            raise InputError("odds= must list at least one factor, such as (1, 2).")
        return self._sensitivity(factors, read_level(level))

    def _plot(self, kind: str, ax: "Axes | None") -> "Axes":
        if kind == "sensitivity":
            return self.sensitivity().plot(ax=ax)
        if kind == "first_stage":
            return super()._plot(kind, ax)
        probability, encouraged = self._fit.probability, self._fit.encouraged
        sides = {"Not encouraged": probability[~encouraged], "Encouraged": probability[encouraged]}
        what = "the row is complete" if self._fit.n_filled else "the treatment is known"
        xlabel = f"Estimated chance that {what}"
        ax = _plots.axes(ax, xlabel=xlabel, ylabel="Share of the rows", title="Overlap")
        ax.axvspan(0, RARELY_KNOWN, color=_plots.ACCENT, alpha=0.15, label="Almost never known")
        _plots.histograms(ax, sides, np.linspace(0, 1, 21))
        _plots.legend(ax)
        return ax

    @cached_property
    def _ranges(self) -> dict[float, EffectRange]:
        """Those that have been computed, by their odds."""
        return {}

    @cached_property
    def _estimator(self) -> ImputedEstimator:
        """After pickling the models are fitted again, since they are too large to store."""
        learned = iter(self._fit.learned)
        learn = (lambda *_: next(learned)) if self._fit.learned else None
        estimator = ImputedEstimator(
            self._design, learn, self._cov_estimator.options.textbook_rules
        )
        estimator.data.rows.stop_caching()
        return estimator

    def _effect_ranges(self, odds: list[float]) -> list[EffectRange]:
        new = [each for each in odds if each not in self._ranges]
        for start in range(0, len(new), len(ODDS)):  # A few share one pass over the rows.
            some, estimator = new[start : start + len(ODDS)], self._estimator
            pairs = [*map(estimator.extremes, some)]
            with estimator.data.rows.caching():
                found = estimator.filled_in.between(pairs, self._cov_estimator)
            self._ranges.update(zip(some, found, strict=True))
        return [self._ranges[each] for each in odds]

    @property
    def _other_gaps(self) -> str:
        return "the outcomes are missing at random" if self._fit.n_filled else super()._other_gaps

    @property
    def _with_outcomes(self) -> Design:
        return self._estimator.data.design if self._fit.n_filled else self._design

    @remembered
    def _bounds(self, level: float) -> Bounds:
        (worst_case,) = self._effect_ranges([np.inf])
        assumptions = worst_case_assumptions(worst_case.direction, bool(self._model._judges))
        return self._scoped(worst_case.as_bounds(self._names[0], level, assumptions))

    @remembered
    def _usual_sensitivity(self, level: float) -> OddsSensitivity:
        return self._sensitivity([*map(float, ODDS)], level)

    def _sensitivity(self, odds: list[float], level: float) -> OddsSensitivity:
        rows = [[*each.ends, *each.interval(level)] for each in self._effect_ranges(odds)]
        columns = ["lower", "upper", "conf_lower", "conf_upper"]
        table = pd.DataFrame(rows, pd.Index(odds, name="odds"), columns)
        facts = [*self._model._facts(), *self._about_the_gaps()[2:]]
        if self._other_gaps:
            facts.append(("Covers", f"the treatment alone, if {self._other_gaps}"))
        return OddsSensitivity(table, level, facts, self._model.endog_names)

    def _simpler_estimates(self, options: Options) -> dict[str, tuple[Estimate, int]]:
        treatment, has_y = self._design.treatment.values[:, 0], rows_with_outcome(self._design)
        as_untreated = np.where(has_y, np.nan_to_num(treatment), np.nan)
        found = {"IV, complete cases": np.where(has_y, treatment, np.nan)}
        if np.isnan(treatment[has_y]).any() or has_y.all():
            found["IV, unknown as untreated"] = as_untreated
        return {name: iv_where_known(self._design, found[name], options) for name in found}

    def _about_the_gaps(self) -> list[_tables.Fact]:
        facts = self._counts_in_words(self._fit.counts)
        if self._design.extras:
            names = (role.removeprefix(PREDICTOR) for role in self._design.extras)
            facts.append(("Predictors", ", ".join(names)))
        if self._fit.learned:
            facts.append(("Learner", f"cross-fitted, seed {self.seed}"))
        return facts

    def _comparison_facts(self) -> dict[str, str]:
        unknown = self._count_facts(self._fit.counts["unknown"])
        return unknown | super()._comparison_facts() | {ASSUMPTION: self._assumption}

    def _shown_worst_case(self) -> ShownRange | None:
        return self._as_shown(self._fit.worst_case) if self._fit.counts["unknown"] else None

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        findings, remarks = self._findings(with_set=True)
        unknown, filled = self._fit.counts["unknown"], self._fit.n_filled
        if filled:
            remarks.append(
                f"{counted(filled, 'outcome')} filled in, as missing at random: see attrition()."
            )
        if unknown:
            remarks.append("Being known may depend only on what is observed: see sensitivity().")
        elif not filled:
            remarks.append("No treatment is unknown, so this is 2SLS.")
        what = "values that are" if filled else "a treatment that is"
        return self._summary_of(
            f"IV with {what} missing at random",
            self._about_the_gaps(),
            self._estimates_and_first_stage() + findings,
            remarks,
        )
