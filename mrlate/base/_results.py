"""What all results share, under the names of both linearmodels and statsmodels."""

from collections.abc import Sequence
from dataclasses import FrozenInstanceError, dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_choice
from mrlate._stored._format import Stored
from mrlate._stored._state import set_state
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText, about_outcome, by_severity
from mrlate.base._findings import HypothesisTest, wald_test
from mrlate.base._matching import FitInfluence
from mrlate.base._removal import remembered, without_rows
from mrlate.base._restrictions import as_pair, read_restrictions
from mrlate.data._design import Design, Sample
from mrlate.inference._covariance import CovarianceEstimator, Scores
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import read_level, read_level_or_alpha
from mrlate.inference._reliability import remarks_on
from mrlate.linear._groups import Groups
from mrlate.report import _tables
from mrlate.report._fits import Description, Experiment, ShownRange, describe, introduce
from mrlate.report._tables import Summarised, Table, brackets, decimals, df_text, rounded

R = TypeVar("R", bound="Results")

_TIDY = pd.Index(["estimate", "std_error", "tstat", "pvalue", "lower", "upper"])
_ON_DRAWS = {
    "wild": "Tests and intervals are wild, with the null imposed; errors and F are clustered.",
    "bootstrap": "Intervals are bootstrap percentiles; p-values use the bootstrap standard error.",
}
_FEW_DROPPED = 0.05  # Of the rows. So few draw a warning, but no mark in a table.
_DOUBTS = {
    "dropped-treatment": f"over {_FEW_DROPPED:.0%} of rows were dropped for a missing treatment",
    "differential-attrition": "the arms differ in whose outcome is missing",
    "outcomes-not-filled": "missing outcomes could not be filled in",
}


def tidy(estimate: Estimate, names: Any, intervals: Any = None) -> pd.DataFrame:
    """Estimates with their errors, tests and intervals (by default at 95%), one row each."""
    intervals = estimate.default_interval(0.95) if intervals is None else intervals
    columns = [estimate.values, estimate.std_errors, estimate.tstats, estimate.pvalues, intervals]
    return pd.DataFrame(np.column_stack(columns), pd.Index(names), _TIDY.copy(), copy=False)


class Results(Summarised):
    """Estimates and their uncertainty. Results cannot be changed, and can be pickled."""

    _assumption: ClassVar[str] = ""  # Of who is missing, in a few words.
    _level_names: ClassVar[list[str] | None] = None
    # The arrays, by attribute name at any depth, that `remove_data` keeps as they hold no rows.
    _row_free: ClassVar[tuple[str, ...]] = ()

    _model: "ModelInfo"
    _estimate: Estimate
    _cov_estimator: CovarianceEstimator
    _sample: Sample
    _n_params: int
    _warnings: tuple[WarningText, ...]
    _answers: dict[tuple[Any, ...], Any] | None = None  # What is `remembered`, once the rows go.

    def __init__(
        self,
        *,
        model: "ModelInfo",
        estimate: Estimate,
        cov_estimator: CovarianceEstimator,
        sample: Sample,
        n_params: int,
        warnings: Sequence[WarningText],
    ) -> None:
        if model.formula:
            warnings = [about_outcome(warning, model.endog_names) for warning in warnings]
        self._hold(
            _model=model,
            _estimate=estimate,
            _cov_estimator=cov_estimator,
            _sample=sample,
            _n_params=n_params,
            _warnings=by_severity(warnings),
        )

    def _hold(self, **attributes: Any) -> None:
        """Set attributes, which only a constructor may do."""
        vars(self).update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"Results cannot be changed; {name!r} was not set.")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"Results cannot be changed; {name!r} was not deleted.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_state(self, state.get("fields", state))  # Format 1 kept them under that key.

    @property
    def model(self) -> "ModelInfo":
        """The model's ``formula``, ``endog_names`` and ``exog_names``."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimate.values, "parameter")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; also called ``bse``."""
        return self._series(self._estimate.std_errors, "stderr")

    @property
    def tstats(self) -> pd.Series:
        """The estimates over their standard errors; also called ``tvalues``."""
        return self._series(self._estimate.tstats, "tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the t statistics."""
        return self._series(self._estimate.pvalues, "pvalue")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, under statsmodels' name."""
        introduce(Results, _fixed_effect_names)
        return self.std_errors

    tvalues = tstats

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._estimate.cov, self._names, self._names, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates, under statsmodels' name."""
        return self.cov

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._cov_estimator.nobs

    @property
    def df_resid(self) -> int:
        """``nobs`` less the number of parameters that the small-sample correction counts."""
        return self.nobs - self._n_params

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of each estimate's t statistic; infinite for the normal."""
        return self._series(self._estimate.each_df, "df")

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._cov_estimator.kind

    @property
    def debiased(self) -> bool:
        """Whether the small-sample correction was applied."""
        return self._cov_estimator.debiased

    @property
    def effective_clusters(self) -> float | None:
        """How many equal clusters the estimate in effect rests on; None without clusters.

        With several sets of clusters, it is the least.
        """
        return (self._cov_estimator.effective or np.nan) if self._cov_estimator.clusters else None

    @property
    def sample(self) -> pd.Series:
        """Whether each row of the data is in use, on the data's index."""
        return pd.Series(self._sample.used, self._sample.index.copy(), name="sample", copy=True)

    @property
    def dropped(self) -> pd.Series:
        """How many rows were dropped for each reason. A row counts under its first."""
        return pd.Series(self._sample.dropped, dtype=int, name="dropped")

    @property
    def warnings(self) -> tuple[WarningText, ...]:
        """The warnings that the fit gave, the most severe first. The summary repeats them.

        Each is a string with a ``code``, such as ``"few-clusters"``, and a ``category``, which is
        one of the four subclasses of `MRLATEWarning`.
        """
        return self._warnings

    @property
    def draws(self) -> pd.DataFrame | None:
        """The estimates in each bootstrap or jackknife draw, NaN if degenerate; else None."""
        if self._estimate.draws is None:
            return None
        draws = pd.DataFrame(self._estimate.draws, columns=self._names, copy=True)
        return draws.rename_axis(index="draw")

    @property
    def seed(self) -> int | None:
        """The seed that reproduces the bootstrap, or a learner's folds; None if there was none."""
        options = self._cov_estimator.options
        return options.learner_seed if options.seed is None else options.seed

    def conf_int(
        self,
        level_or_alpha: float | None = None,
        /,
        *,
        level: float | None = None,
        alpha: float | None = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        level_or_alpha : float, optional
            Read as ``alpha`` if under 0.5, and as ``level`` otherwise.
        level : float, default 0.95
            The confidence level.
        alpha : float, optional
            One minus the level.
        method : str, optional
            After a bootstrap, ``"percentile"`` (the default), ``"normal"`` or ``"bc"``
            (bias-corrected). For `MisclassifiedIV`, ``"robust"`` (the default), ``"gmm"`` or
            ``"hybrid"``. After the wild bootstrap the default is the ends of its confidence set,
            which may be infinite, and ``"normal"`` gives the clustered interval.

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``.
        """
        intervals = self._intervals(read_level_or_alpha(level_or_alpha, level, alpha), method)
        return pd.DataFrame(intervals, self._names, ["lower", "upper"], copy=True)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates as a table.

        Parameters
        ----------
        level : float, default 0.95
            The level of the intervals, which are those of ``conf_int()``.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``std_error``, ``tstat``, ``pvalue``, ``lower``, ``upper``.
        """
        return tidy(self._estimate, self._names, self.conf_int(level=read_level(level)))

    def wald_test(
        self,
        restriction: Any = None,
        value: Any = None,
        *,
        formula: Any = None,
        scalar: bool = True,
    ) -> HypothesisTest:
        """Test linear restrictions on ``params``.

        Parameters
        ----------
        restriction : array, tuple or str, optional
            The matrix R in R·params = value, the pair of both, or a ``formula``. By default all
            are tested.
        value : array, optional
            The right-hand side, zero by default.
        formula : str, list of str or dict, optional
            Such as ``"d = 1"``, ``"a = b = 0"`` or ``"d + d:f = 3, x = 0"``, with the names as
            ``params`` prints them, or in backticks.
        scalar : bool
            statsmodels' option. The statistic is always a scalar.

        Returns
        -------
        HypothesisTest
            ``stat`` is the Wald statistic. Where t statistics use a t distribution, or there are
            clusters, the p-value is that of ``f_stat``, with ``df`` and ``df_denom`` degrees of
            freedom. It is NaN if there are too few clusters for so many restrictions.
        """
        if value is None:
            restriction, value = as_pair(restriction)
        return self._tested(*self._restrictions_in(restriction, value, formula))

    def t_test(self, r_matrix: Any) -> HypothesisTest:
        """Test linear restrictions one by one, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array or tuple
            A formula such as ``"a = b"``, the matrix R, or R and the values that it should give.

        Returns
        -------
        HypothesisTest
            ``stat`` is the t statistic. For several restrictions, it and ``pval`` are arrays.
            ``table`` has each combination of ``params``, with its error and interval.
        """
        matrix, target, null = self._restrictions_in(*as_pair(r_matrix))
        estimate = self._combined(matrix)
        table = tidy(estimate, [f"c{number}" for number in range(len(matrix))])
        table["tstat"] = estimate.shifted(-target).tstats
        pairs = zip(matrix[:, None], target[:, None], strict=True)
        table["pvalue"] = [self._tested(row, value, null).pval for row, value in pairs]
        stat, pval = table[["tstat", "pvalue"]].to_numpy().T.squeeze()
        return HypothesisTest("t test", null, stat, pval, None, table)

    def f_test(self, r_matrix: Any) -> HypothesisTest:
        """`wald_test`, with an F as its statistic.

        Under a named ``cov_type`` that is the Wald statistic per restriction, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in `t_test`.

        Returns
        -------
        HypothesisTest
        """
        return self._tested(*self._restrictions_in(*as_pair(r_matrix)))._as_f()

    def _restrictions_in(
        self, restriction: Any, value: Any, formula: Any = None
    ) -> tuple[Floats, Floats, str]:
        """R (q, k) and its right-hand side (q,), and the null hypothesis in words."""
        self._require_errors("A Wald test")
        return read_restrictions(
            restriction, value, formula, self._names, self._labels, self._about_params()
        )

    def remove_data(self: R) -> R:
        """A copy that holds no rows of the data, to store or to share. These results keep theirs.

        It prints the same summary, and works in `compare` and `coefplot`. The estimates, their
        tests and their intervals remain. A member that needs rows raises `InputError`.

        Returns
        -------
        Results
            Of the same class.
        """
        return without_rows(self)

    @property
    def _names(self) -> pd.Index:
        if self._level_names:
            return pd.MultiIndex.from_tuples(self._model.exog_names, names=self._level_names)
        return pd.Index(self._model.exog_names)

    @property
    def _labels(self) -> list[str]:
        """The names of ``params``, each as one string."""
        return [_tables.label(name) for name in self._model.exog_names]

    def _tested(self, matrix: Any, target: Any, null: str) -> HypothesisTest:
        """The test that ``matrix`` (q, k) times the estimates is ``target`` (q,)."""
        cov_estimator, estimate, scores = self._cov_estimator, self._estimate.combined(matrix), None
        if len(matrix) == 1:
            estimate = self._combined(matrix)
        elif cov_estimator.clusters or cov_estimator.is_small_sample:
            scores = self._scores_at_hand()
        return wald_test(
            estimate, target, cov_estimator, "Wald test", null, scores and scores.combined(matrix)
        )

    def _combined(self, matrix: Floats) -> Estimate:
        """Combinations (q, k) of the estimates. With clusters, each has a leverage of its own."""
        cov_estimator, estimate = self._cov_estimator, self._estimate.combined(matrix)
        mixes = (np.count_nonzero(matrix, axis=1) > 1).any()
        if mixes and cov_estimator.is_small_sample and len(cov_estimator.clusters) == 1:
            scores = self._scores_at_hand()
            if scores:
                own = cov_estimator.of_scores(estimate.values, scores.combined(matrix))
                return own.unmeasured(np.isnan(estimate.values))
        return estimate

    def _scores(self) -> Scores | None:
        """The influence values and directions of ``params``, if they are linear in the outcome."""
        return None

    def _scores_at_hand(self) -> Scores | None:
        has_rows = self._answers is None
        return (
            self._scores() if has_rows and not self._cov_estimator.options.textbook_rules else None
        )

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._names, name=name, copy=True)

    def _about_params(self) -> str:
        """What to add to the error for a restriction that does not fit ``params``."""
        return ""

    def _influence(self) -> FitInfluence:
        """Each row's influence on the `_plotted` estimates, for `joint`."""
        raise InputError(
            f"joint() needs each row's influence on the estimates, which {type(self).__name__} "
            "does not have. Use mrlate.bootstrap on a function that returns all the estimates."
        )

    def _experiment(self, level: float = 0.95) -> Experiment | None:
        """The control arm's mean and the reduced form, for a table with a row for each fit."""
        return None

    def _arm_means(self, regressors: list[str]) -> dict[str, float]:
        """After OLS, the outcome's means in the arms that they mark. See `Description`."""
        return {}

    @property
    def _doubts(self) -> list[str]:
        """What threatens the estimate, in the words of a table's note."""
        codes = [warning.code for warning in self.warnings if warning.category is AssumptionWarning]
        lost = self._sample.dropped
        unknown = sum(lost[reason] for reason in lost if reason.startswith("missing treatment"))
        if unknown <= _FEW_DROPPED * (self.nobs + unknown):
            codes = [code for code in codes if code != "dropped-treatment"]
        doubts = [_DOUBTS.get(code, "a check of the assumptions failed") for code in codes]
        return ["the instrument is weak"] * self._is_weak + doubts

    @property
    def _is_weak(self) -> bool:
        """Whether the instrument is weak."""
        return any(warning.code == "weak-instrument" for warning in self.warnings)

    def _shown_worst_case(self) -> ShownRange | None:
        """The worst-case bounds, for a table that asks for it."""
        return None

    def _shown_attrition(self, shown: Sequence[str]) -> ShownRange | None:
        """The bounds for missing outcomes, for a table that has the effects ``shown``."""
        return None

    def _intervals(self, level: float, method: str | None) -> Any:
        """The confidence intervals, (k, 2)."""
        if method is None:
            return self._estimate.default_interval(level)
        require_choice("method", method, ("percentile", "normal", "bc"))
        if method != "normal" and self.cov_type != "bootstrap":
            raise InputError(f"method={method!r} needs draws: fit with cov_type='bootstrap'.")
        return self._estimate.interval(level, method)

    def _require_errors(self, what: str) -> None:
        if not self._cov_estimator.has_errors:
            raise InputError(
                f"{what} needs standard errors. Fit with another cov_type than 'none'."
            )

    def _summary_parts(self) -> tuple[Any, ...]:
        """The whole summary, from `_summary_of`. Each estimator writes its own."""
        raise NotImplementedError

    def _summary_of(
        self,
        title: str,
        facts: Sequence[_tables.Fact],
        tables: Sequence[Table],
        remarks: Sequence[str],
    ) -> tuple[Any, ...]:
        """An estimator's own parts of a summary, among the lines on the sample and the errors."""
        cov_estimator = self._cov_estimator
        facts = [*self._common_facts(), *facts]
        facts.append(("Covariance", cov_estimator.describe() + self._df_in_words()))
        if cov_estimator.clusters and cov_estimator.effective:
            facts.append(("Clusters", f"{cov_estimator.effective:,.1f} effective"))
        remarks = [*remarks, *self._remarks_on_errors()]
        if self.cov_type in _ON_DRAWS:
            remarks.append(_ON_DRAWS[self.cov_type])
        return title, facts, [*tables], self._warnings, remarks

    def _df_in_words(self) -> str:
        df = self._estimate.each_df[self._plotted_positions]
        df = df[np.isfinite(df)]
        if not len(df) or self.cov_type == "wild":
            return ""
        shown = " to ".join(dict.fromkeys(map(df_text, (df.min(), df.max()))))
        return f"; t with {shown} degree{'s' * (shown != '1')} of freedom"

    @remembered
    def _foot(self) -> dict[str, str]:
        """The rows at the foot of a table from `compare`."""
        covariance = "clustered; wild tests" if self.cov_type == "wild" else self.cov_type
        return {
            "Observations": f"{self.nobs:,}",
            **self._comparison_facts(),
            **self._wild_facts(),
            "Standard errors": covariance,
            "Clusters": self._cov_estimator.cluster_names,
        }

    def _wild_facts(self) -> dict[str, str]:
        """A table's standard errors would not show what the wild bootstrap found."""
        if self.cov_type != "wild":
            return {}
        first = self._plotted_positions[0]
        lower, upper = self._estimate.default_interval(0.95)[first]
        ends = brackets(lower, upper).format(rounded(lower, 3), rounded(upper, 3))
        return {
            "Wild p-value": decimals(self._estimate.pvalues[first], 3),
            "Wild 95% interval": ends,
        }

    def _common_facts(self) -> list[_tables.Fact]:
        counts = [("Observations", f"{self.nobs:,}"), _tables.dropped_fact(self._sample)]
        return [*self._model._facts(), *counts]

    def _comparison_facts(self) -> dict[str, str]:
        """The estimator's own rows at the foot of a table from `compare`."""
        return {}

    def _reported(self, level: float = 0.95) -> pd.DataFrame:
        """``tidy()`` for a paper's table, with flat names and the p-values that stars may use."""
        return self.tidy(level=level).set_axis(self._labels)

    def _plotted(self) -> list[str]:
        """The parameters that a coefficient plot shows by default."""
        return self._labels

    @property
    def _plotted_positions(self) -> list[int]:
        """Where those are in ``params``."""
        names = self._labels
        return [names.index(name) for name in self._plotted()]

    def _remarks_on_errors(self) -> list[str]:
        names = self._labels
        return remarks_on(self._cov_estimator, self._estimate, names)


def _fixed_effect_names(results: Results) -> list[str]:
    return [name for name, _ in results._model._absorbed]


@describe.register
def _describe(results: Results, level: float) -> Description:
    fit, foot = getattr(results, "_fit", None), results._foot()
    instruments = getattr(fit, "instruments", None)
    return Description(
        results.model.endog_names,
        results._reported(level),
        results._plotted(),
        foot,
        is_regression=instruments == (),
        instruments=instruments or (),
        fixed_effects=_fixed_effect_names(results),
        dummies=results.model._dummies,
        assumption=results._assumption,
        attrition=results._shown_attrition,
        doubts=results._doubts,
        experiment=cache(partial(results._experiment, level)),
        arms=results._arm_means,
        worst_case=cache(results._shown_worst_case),  # The cell and the note both need it.
        rsquared=partial(getattr, results, "rsquared", np.nan),
    )


# What results remember of their model.


@dataclass(frozen=True)
class ModelInfo(Stored):
    """A model's description, under statsmodels' names.

    Attributes
    ----------
    formula : str
        The formula.
    endog_names : str
        The outcome.
    """

    formula: str
    endog_names: str
    _names: tuple[Any, ...]
    _absorbed: tuple[tuple[str, int], ...] = ()
    _weighted: bool = False
    _judges: str = ""  # The summary's line on them.
    _dummies: tuple[str, ...] = ()  # Each category among the controls, as ``C(g)[]``.

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # A property has failed, and this shows why.
                return object.__getattribute__(self, name)
            raise AttributeError(
                f"results.model has no {name!r}: it is a description, with formula, endog_names "
                "and exog_names. For the rows in use, index your data with results.sample."
            )

    @classmethod
    def _of(cls, design: Design, names: Sequence[Any]) -> "ModelInfo":
        fixed_effects = tuple(
            (effect.groups.name, effect.groups.count) for effect in design.fixed_effects
        )
        outcome, weighted = " + ".join(design.outcome.names), design.weighted
        judges = "; ".join(map(_caseloads, design.judges))
        controls = dict(zip(design.controls.terms, design.controls.names, strict=True))
        dummies = tuple(
            f"{term}[]" for term, name in controls.items() if name.startswith(f"{term}[")
        )
        return cls(design.formula, outcome, tuple(names), fixed_effects, weighted, judges, dummies)

    @property
    def exog_names(self) -> list[Any]:
        """The names of ``params``."""
        return list(self._names)

    def _facts(self) -> list[_tables.Fact]:
        fixed_effects = ", ".join(f"{name} ({count:,} levels)" for name, count in self._absorbed)
        facts = {
            "Formula": self.formula,
            "Absorbed": fixed_effects,
            "Judges": self._judges,
            "Weights": "yes" if self._weighted else "",
        }
        return [(label, text) for label, text in facts.items() if text]


def _caseloads(judges: Groups) -> str:
    least, median, most = np.percentile(np.bincount(judges.codes), [0, 50, 100])
    spread = f" (median; {least:,.0f} to {most:,.0f})" if least < most else ""
    return f"{judges.count:,} of {judges.name}, with {median:,.0f} cases each{spread}"
