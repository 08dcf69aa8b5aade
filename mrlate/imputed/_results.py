"""The results of ImputedIV."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_number
from mrlate.base._findings import Bounds
from mrlate.base._removal import remembered
from mrlate.data._proxies import PREDICTOR
from mrlate.imputed._checks import RARELY_KNOWN
from mrlate.imputed._estimator import ImputedEstimator, ImputedFit
from mrlate.imputed._sensitivity import OddsSensitivity
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options, read_level
from mrlate.iv import _missingness
from mrlate.iv._augmented_results import AugmentedResults
from mrlate.iv._filled import EffectRange, worst_case_assumptions
from mrlate.iv._results import counts_in_words
from mrlate.iv._two_stage import iv_where_known
from mrlate.report import _plots, _tables
from mrlate.report._fits import ASSUMPTION, ShownRange

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        return _missingness.missingness(self._design, by)

    def bounds(self, level: float = 0.95) -> Bounds:
        """The range that complete data could have given, whoever's treatment is missing.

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
        facts = counts_in_words(self._fit.counts)
        if self._design.extras:
            names = (role.removeprefix(PREDICTOR) for role in self._design.extras)
            facts.append(("Predictors", ", ".join(names)))
        if self._fit.learned:
            facts.append(("Learner", f"cross-fitted, seed {self.seed}"))
        return facts

    def _comparison_facts(self) -> dict[str, str]:
        unknown = {"Unknown treatment": f"{self._fit.counts['unknown']:,}"}
        return unknown | super()._comparison_facts() | {ASSUMPTION: self._assumption}

    def _shown_worst_case(self) -> ShownRange | None:
        return self._as_shown(self._fit.worst_case) if self._fit.counts["unknown"] else None

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        remarks = ["No treatment is unknown, so this is 2SLS."]
        if self._fit.counts["unknown"]:
            remarks = [
                "Being known may depend on anything observed but, given that, not on the "
                "treatment. sensitivity() shows how much that assumption matters.",
                *self._worst_case_remark(),
            ]
        return self._summary_of(
            "IV with a treatment that is missing at random",
            self._about_the_gaps(),
            self._estimates_and_first_stage(),
            [*remarks, *self._first_stage_remarks(with_set=True)],
        )
