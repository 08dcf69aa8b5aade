"""The results of ImputedIV."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_number
from mrlate.base._findings import Bounds
from mrlate.base._removal import remembered
from mrlate.data._proxies import PREDICTOR
from mrlate.imputed._estimator import RARELY_KNOWN, ImputedEstimator, ImputedFit
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options, read_level
from mrlate.iv import _descriptive
from mrlate.iv._augmented import AugmentedResults
from mrlate.iv._bounds import EffectRange, worst_case_assumptions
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

    ``alternatives()`` has IV on the complete cases, and IV with unknown taken as untreated.
    """

    _estimator_name = "ImputedIV"
    _assumption = "missing at random"
    _plot_kinds = ("overlap", "sensitivity", "first_stage")
    _fit: ImputedFit

    @property
    def counts(self) -> pd.Series:
        """How many rows are ``treated``, ``untreated``, ``unknown``, and given as ``both``."""
        return pd.Series(self._fit.counts, dtype=int, name="rows")

    def missingness(self, by: str | None = None) -> pd.DataFrame:
        """The rows that are treated, untreated and unknown. See `MRLATEResults.missingness`."""
        return _descriptive.missingness(self._design, by)

    def bounds(self, level: float = 0.95) -> Bounds:
        """The worst-case bounds: the range that complete treatments could have given.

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
        factors = [require_number("odds", each, 1, np.inf) for each in np.ravel(odds).tolist()]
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
        xlabel = "Estimated chance that the treatment is known"
        ax = _plots.axes(ax, xlabel=xlabel, ylabel="Share of the rows", title="Overlap")
        ax.axvspan(0, RARELY_KNOWN, color=_plots.ACCENT, alpha=0.15, label="Almost never known")
        _plots.histograms(ax, sides, np.linspace(0, 1, 21))
        _plots.legend(ax)
        return ax

    @cached_property
    def _ranges(self) -> dict[float, EffectRange]:
        """Those that have been computed, by their odds."""
        return {}

    def _effect_ranges(self, odds: list[float]) -> list[EffectRange]:
        new, learned = [each for each in odds if each not in self._ranges], self._fit.learned
        if new:  # The models are fitted again, since they are too large to keep.
            estimator = ImputedEstimator(self._design, (lambda _: learned) if learned else None)
            for each in new:
                self._ranges[each] = estimator.effect_range(each, self._cov_estimator)
        return [self._ranges[each] for each in odds]

    @remembered
    def _bounds(self, level: float) -> Bounds:
        (worst_case,) = self._effect_ranges([np.inf])
        assumptions = worst_case_assumptions(worst_case.direction, bool(self._model._judges))
        return worst_case.as_bounds(self._names[0], level, assumptions)

    @remembered
    def _usual_sensitivity(self, level: float) -> OddsSensitivity:
        return self._sensitivity([*map(float, ODDS)], level)

    def _sensitivity(self, odds: list[float], level: float) -> OddsSensitivity:
        rows = [[*each.ends, *each.interval(level)] for each in self._effect_ranges(odds)]
        columns = ["lower", "upper", "conf_lower", "conf_upper"]
        table = pd.DataFrame(rows, pd.Index(odds, name="odds"), columns)
        facts = [*self._model._facts(), *self._about_the_gaps()[2:]]
        return OddsSensitivity(table, level, facts, self._model.endog_names)

    def _simpler_estimates(self, options: Options) -> dict[str, tuple[Estimate, int]]:
        design, treatment = self._design, self._design.treatment.values[:, 0]
        return {
            "IV, complete cases": iv_where_known(design, treatment, options),
            "IV, unknown as untreated": iv_where_known(design, np.nan_to_num(treatment), options),
        }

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
        if self._fit.counts["unknown"]:
            remarks.append("Being known may depend only on what is observed: see sensitivity().")
        else:
            remarks.append("No treatment is unknown, so this is 2SLS.")
        return self._summary_of(
            "IV with a treatment that is missing at random",
            self._about_the_gaps(),
            self._estimates_and_first_stage() + findings,
            remarks,
        )
