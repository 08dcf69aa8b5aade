"""The results of MisclassifiedIV."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_choice, require_flag, require_number, stored_without
from mrlate._typing import Floats
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._removal import remembered
from mrlate.base._results import ModelInfo, Results, tidy
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import read_level
from mrlate.inference._reliability import remarks_on
from mrlate.inference._statistics import f_statistic
from mrlate.misclassified import _estimator, _rates
from mrlate.misclassified._gmm import (
    FROM_SECOND_MOMENTS,
    HIGHER_THETAS,
    PARAMS,
    RATE_DIFFERENCE,
    RATES,
)
from mrlate.misclassified._selection import Grid, RateRegion, SelectionTest
from mrlate.report import _plots, _tables
from mrlate.report._tables import (
    Table,
    decimals,
    df_text,
    implied_error,
    interval_cell,
    measured,
    pvalue_text,
    significance,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCHEMES = {
    "moments": "the instrument leaves the error's higher moments unchanged",
    "exogenous": "the true treatment is exogenous",
    "bounds": "nothing; the effect is bounded",
}


class MisclassifiedIVResults(Results):
    """The results of `MisclassifiedIV`.

    ``conf_int()`` gives the intervals to report. ``params`` holds the GMM estimates of the effect,
    ``alpha0`` and ``alpha1``, or NaN where there are none. By default those rest on higher moments
    and the intervals do not, so they have no standard errors or p-values; ``iv`` has a valid test
    of no effect. Under a named ``identify=`` they have both, which fail when the effect is small.
    """

    _fit: _estimator.MisclassifiedFit
    _robust: Floats

    def __init__(self, design: Design, fit: _estimator.MisclassifiedFit, robust: Floats) -> None:
        """``robust`` has the 95% robust intervals, (3, 2)."""
        gmm = fit.gmm[PARAMS]
        super().__init__(
            model=ModelInfo._of(design, [design.treatment.names[0], "alpha0", "alpha1"]),
            estimate=Estimate(gmm.values) if fit.settings.adds_estimate else gmm,
            cov_estimator=fit.cov_estimator,
            sample=design.sample,
            n_params=fit.n_params,
            warnings=fit.warnings,
        )
        self._hold(_fit=fit, _robust=robust)

    @property
    def iv(self) -> pd.Series:
        """The IV estimate, β/(1 − α₀ − α₁), in the layout of ``tidy()``.

        Its p-value is a valid test of no effect.
        """
        return tidy(self._fit.theta, ["IV"]).iloc[0]

    @property
    def reduced_form(self) -> pd.DataFrame:
        """Each instrument's coefficient for the outcome, in the layout of ``tidy()``."""
        return tidy(self._fit.reduced_form, self._fit.instruments)

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each instrument's coefficient for the reported treatment, with their ``f_stat``."""
        stage = self._fit.first_stage
        return tidy(stage, self._fit.instruments).assign(f_stat=f_statistic(stage))

    @property
    def rate_difference(self) -> float:
        """α₁ − α₀, from second moments alone; NaN for a binary outcome."""
        return float(self._fit.gmm.values[RATE_DIFFERENCE])

    @property
    def second_moments(self) -> pd.DataFrame:
        """`rate_difference`, and the effect that it gives if either rate is zero, with errors."""
        names = ["alpha1 - alpha0", "effect if alpha0 = 0", "effect if alpha1 = 0"]
        return tidy(self._fit.gmm[FROM_SECOND_MOMENTS], names)

    @property
    def theta(self) -> pd.DataFrame:
        """The paper's θ₁, θ₂ and θ₃, in the layout of ``tidy()``.

        θ₁ is IV, θ₂ = θ₁²(1 + α₀ − α₁) and θ₃ = θ₁³((1 − α₀ − α₁)² + 6α₀(1 − α₁)). With free rates
        they exist even where no rates solve them.
        """
        if len(self._fit.gmm.values) < HIGHER_THETAS.stop:
            raise stored_without("theta2 and theta3")
        higher = tidy(self._fit.gmm[HIGHER_THETAS], ["theta2", "theta3"])
        return pd.concat([tidy(self._fit.theta, ["theta1"]), higher])

    @property
    def seed(self) -> int | None:
        """The seed of the test's simulations, and of the bootstrap if there was one."""
        return None if self._fit.test is None else self._fit.settings.seed

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates as a table, with the robust intervals.

        GMM's error, statistic and p-value are NaN by default. Under a named ``identify=`` they are
        NaN where they would contradict the interval: if the effect lies outside it, or if the two
        disagree on whether there is an effect. They stay in ``std_errors``, ``tstats`` and
        ``pvalues``.

        Parameters
        ----------
        level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``std_error``, ``tstat``, ``pvalue``, ``lower``, ``upper``.
        """
        table = super().tidy(level=level)
        clashes, effect = self._outside(table), table.iloc[0]
        holds_zero = effect["lower"] <= 0 <= effect["upper"]
        clashes[0] |= (effect["pvalue"] < 1 - read_level(level)) == holds_zero
        table.loc[clashes, ["std_error", "tstat", "pvalue"]] = np.nan
        table.loc[table["std_error"] == 0, ["tstat", "pvalue"]] = np.nan  # A known rate.
        return table

    def bounds(self, level: float = 0.95, *, nondifferential: bool = True) -> Bounds:
        """The identified set without any higher-moment or exogeneity assumption.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence interval.
        nondifferential : bool, default True
            Whether misreporting is unrelated to the outcome's mean given the true treatment
            (Theorem 2.2). Without that, only the first stage limits the rates (Theorem 2.1).
            The default fit does without it if there are too many controls to make use of it.

        Returns
        -------
        Bounds
            On the effect, with those on both rates in ``table``.
        """
        level = read_level(level)
        nondifferential = require_flag("nondifferential", nondifferential)
        nondifferential &= self._fit.settings.uses_outcome
        table, confidence = self._bounds(nondifferential), None
        if self._fit.test is not None:
            ends = self._fit.robust_intervals(level, "bounds" if nondifferential else "first_stage")
            confidence = ConfidenceSet._between(ends[0], level)
        assumptions = [
            "The effect is the same for everyone, and the instrument is valid.",
            "The rates do not vary with the instrument or the controls, and sum to less than 1.",
            f"The rates are {_rates.describe(self._fit.settings.rates)}.",
        ]
        if nondifferential:
            assumptions.append("Given the true treatment, the report says nothing of the outcome.")
        name = f"the effect of {self._names[0]}"
        lower, upper = table.iloc[0]
        return Bounds(name, lower, upper, tuple(assumptions), confidence, table)

    def test_rates(
        self, alpha0: float | None = None, alpha1: float | None = None
    ) -> HypothesisTest:
        """Test a pair of rates, by generalised moment selection (Algorithm 3.1).

        Parameters
        ----------
        alpha0, alpha1 : float, optional
            The rates. By default each is its known value, or else 0: no misclassification.

        Returns
        -------
        HypothesisTest
        """
        test = self._test()
        given = zip(_rates.NAMES, (alpha0, alpha1), _rates.least(test.rates), strict=True)
        point = [
            default if rate is None else require_number(name, rate, 0, 1)
            for name, rate, default in given
        ]
        points = np.array([point])
        if points.sum() >= 1:
            raise InputError("The rates must sum to less than 1.")
        if not _rates.obeys(test.rates, points).all():
            raise InputError(f"The model has rates={test.rates!r}, which these rates do not meet.")
        return HypothesisTest(
            "Moment selection test",
            "alpha0 = {:g} and alpha1 = {:g}".format(*points[0]),
            float(test.statistics(points)[0][0]),
            float(test.pvalues(points)[0]),
        )

    def signal(self, level: float = 0.95) -> pd.Series:
        """1 − α₀ − α₁, the share of IV's estimate that is the effect.

        Parameters
        ----------
        level : float, default 0.95
            The level of the interval, which is the range over `rate_region` at that level.

        Returns
        -------
        Series
            GMM's ``estimate``, and the interval's ``lower`` and ``upper``, which hold however
            small the effect is.
        """
        level, fit = read_level(level), self._fit
        estimate, ends = 1 - fit.gmm.values[RATES].sum(), np.full(2, np.nan)
        if fit.settings.all_known:
            ends[:] = estimate
        elif fit.test is not None:
            grid = Grid(fit.test, 1 - level, fit.settings.grid_step)
            least_sum, greatest_sum = grid.extent((1, 1))
            ends[:] = 1 - greatest_sum, 1 - least_sum
        return pd.Series(
            [estimate, *ends], ["estimate", "lower", "upper"], name="1 - alpha0 - alpha1"
        )

    def rate_region(self, level: float = 0.95) -> RateRegion:
        """The joint confidence region for the two rates.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level. A 95% robust interval rests on the 97.5% region.

        Returns
        -------
        RateRegion
        """
        size = 1 - read_level(level)
        return RateRegion(Grid(self._test(), size, self._fit.settings.grid_step))

    def plot(self, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Plot the identified sets, the confidence region and the estimate of the two rates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        level : float, default 0.95
            The level of the region.

        Returns
        -------
        matplotlib Axes
        """
        region, fit = self.rate_region(level=level), self._fit
        return _plot_rates(ax, region, fit.cells, self.params.iloc[RATES], fit.settings)

    def _test(self) -> SelectionTest:
        self._require_errors("The test of the rates")
        assert self._fit.test is not None
        return self._fit.test

    def _bounds(self, nondifferential: bool) -> pd.DataFrame:
        return pd.DataFrame(self._fit.bounds(nondifferential), self._names, ["lower", "upper"])

    def _intervals(self, level: float, method: str | None) -> Any:
        fit = self._fit
        if method in ("percentile", "normal", "bc"):
            intervals = super()._intervals(level, method)
            return fit.gmm[PARAMS].interval(level, method) if fit.settings.automatic else intervals
        method = require_choice("method", method or "robust", ("robust", "gmm", "hybrid"))
        if method == "gmm":
            return fit.gmm[PARAMS].default_interval(level)
        if method == "hybrid" and fit.settings.adds_estimate and not fit.withheld:
            return fit.hybrid_intervals(level, fit.robust_intervals(level, "moments"))
        robust = self._robust_intervals(level)
        return robust if method == "robust" else fit.hybrid_intervals(level, robust)

    @remembered
    def _robust_intervals(self, level: float) -> Floats:
        return self._robust if np.isclose(level, 0.95) else self._fit.robust_intervals(level)

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        settings = self._fit.settings
        scheme = settings.identify if settings.identified else "bounds"
        identified_by = "the known rates" if settings.all_known else SCHEMES[scheme]
        facts = [
            ("Identified by", identified_by),
            ("Rates", _rates.describe(settings.rates)),
            ("First-stage F", decimals(f_statistic(self._fit.first_stage))),
        ]
        if self._cov_estimator.options.by_effective:
            facts.append(("IV's errors", f"small-sample; t({df_text(self._fit.theta.df)})"))
        title = "IV with a misclassified treatment"
        return self._summary_of(title, facts, self._tables(), self._remarks())

    def _comparison_facts(self) -> dict[str, str]:
        facts = {"First-stage F": decimals(f_statistic(self._fit.first_stage), 1)}
        if self._fit.settings.adds_estimate:
            if self._fit.test is not None:
                facts["Robust interval"] = "of the bounds"
            facts["GMM estimate"] = "none" if self.params.isna().all() else "by higher moments"
        if self._fit.doubted:
            facts["Higher moments"] = "in doubt"
        if self._fit.test is not None and np.isnan(self._robust).any():
            facts["Robust interval"] = "empty"
        elif self._outside(self.tidy())[0]:
            facts["GMM estimate"] = "outside its interval"
        return facts

    def _outside(self, table: pd.DataFrame) -> np.ndarray:
        """Which estimates lie outside their robust intervals, if the effect's does."""
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy().T
        inside = (lower - 1e-9 * abs(lower) <= estimate) & (estimate <= upper + 1e-9 * abs(upper))
        outside = ~(inside | np.isnan(estimate) | (self.cov_type == "none"))
        return outside & outside[0]

    def _reported(self, level: float = 0.95) -> pd.DataFrame:
        # GMM's p-values fail where the effect is small. IV's tests for no effect, and is valid.
        table, pvalue = super()._reported(level), self.iv["pvalue"]
        if pvalue < 1 - level and table["lower"].iloc[0] <= 0 <= table["upper"].iloc[0]:
            pvalue = min(2 * pvalue, 1)  # The interval's own: it gives IV only half of the risk.
        if significance(pvalue) != significance(self.pvalues.iloc[0]):
            table.loc[table.index[0], ["std_error", "tstat"]] = np.nan
        table.loc[self._outside(table), "estimate"] = np.nan
        return table.assign(pvalue=[pvalue, np.nan, np.nan])

    def _plotted(self) -> list[str]:
        return super()._plotted()[:1]

    def _tables(self) -> list[Table]:
        # GMM's standard errors say nothing of the bounds.
        std_errors = [implied_error(*ends) for ends in self._robust]
        settings = self._fit.settings
        bounds = [
            [label, *map(interval_cell, self._bounds(assumed).to_numpy(), std_errors)]
            for label, assumed in (("Bounds, any error", False), ("Non-differential", True))
            if settings.uses_outcome or not assumed
        ]
        sections, methods = [bounds], ["Robust"]
        if settings.identified:
            methods += ["GMM", "Hybrid"]
            estimates = {"GMM estimate": self.params, "Std. err.": self.std_errors}
            sections.append(
                [[name, *map(measured, row, self.std_errors)] for name, row in estimates.items()]
            )
        if self._fit.test is not None:
            shown = {name: self._intervals(0.95, name.lower()) for name in methods}
            absent = {"Robust": "empty", "GMM": "n/a", "Hybrid": "empty"}
            sections.append(
                [
                    [
                        f"{name} 95%",
                        *(interval_cell(ends, None, absent[name]) for ends in intervals),
                    ]
                    for name, intervals in shown.items()
                ]
            )
        if settings.adds_estimate and self.params.notna().any():
            sections.append([["GMM estimate", *map(measured, self.params, std_errors)]])
        reduced = self.reduced_form.head(4)
        reduced.index = [f"Reduced form, {name}" for name in reduced.index]
        linear = pd.concat([reduced, self.iv.to_frame().T])
        return [
            _tables.estimates_table(
                "Ignoring errors", self._fit.theta.df, _tables.estimate_rows(linear)
            ),
            Table(
                ["Allowing for errors", f"Effect of {self._names[0]}", *self._names[1:]], sections
            ),
        ]

    def _remarks(self) -> list[str]:
        remarks = [
            "alpha0 is the share of the untreated reported as treated; alpha1 the reverse.",
            "IV overstates the effect, but its p-value is a valid test of no effect.",
        ]
        fit = self._fit
        if fit.test is not None:
            remarks.append(self._advice())
            has_equalities = fit.settings.identify in ("moments", "exogenous")
            if has_equalities and not np.isnan(self._robust).any():
                test = self.test_rates()
                is_zero = not _rates.least(fit.settings.rates).any()
                null = "no misclassification" if is_zero else test.null
                remarks.append(f"Test of {null}: p-value {pvalue_text(test.pval)}.")
        if not fit.settings.all_known and (fit.settings.identified or fit.settings.automatic):
            remarks += self._about_the_estimate()
        if any(reason.startswith("missing treatment") for reason in self._sample.dropped):
            remarks.append("Dropping rows without a report assumes that it is missing at random.")
        return remarks

    def _remarks_on_errors(self) -> list[str]:
        if self._fit.settings.adds_estimate:  # GMM's are left out on purpose.
            return remarks_on(self._cov_estimator, self._fit.theta, ["IV"])
        return super()._remarks_on_errors()

    def _advice(self) -> str:
        """Which interval to report."""
        fit = self._fit
        if fit.contradicted(nondifferential=True):
            return "The data contradict what is known of the rates."
        if fit.settings.all_known:
            return "With both rates known, the effect is IV times 1 - alpha0 - alpha1."
        if fit.doubted or np.isnan(self._robust).any():
            return "Report the bounds and bounds().confidence_set, which assume less."
        if not fit.settings.identified:
            return "Report the robust interval: it is that of the bounds, and assumes no more."
        return "Report the robust interval. GMM's needs a large effect; the hybrid has no proof."

    def _about_the_estimate(self) -> list[str]:
        """Why GMM's estimate is absent; or what it assumes, and whether it is out of range."""
        fit = self._fit
        if not fit.settings.uses_outcome:
            return [f"{fit.withheld} So only the first stage limits the rates."]
        if fit.withheld:
            return [f"There is no GMM estimate. {fit.withheld}"]
        if self.params.isna().all():
            return ["There is no GMM estimate: no rates solve it, as is usual for a small effect."]
        remarks = []
        if fit.settings.automatic:
            remarks.append(
                "GMM rests on higher moments, which often fail, so it has no standard error."
            )
        limits = fit.cells.reported.min(), 1 - fit.cells.reported.max()
        estimated = _rates.unknown(fit.settings.rates)
        rows = zip(_rates.NAMES, fit.gmm.values[RATES], limits, estimated, strict=True)
        outside = [
            f"{name} is outside [0, {limit:.3f}]"
            for name, rate, limit, is_estimated in rows
            if is_estimated and not -1e-9 <= rate <= limit + 1e-9
        ]
        if outside:
            remarks.append(f"The GMM estimate is out of range: {' and '.join(outside)}.")
        return remarks


def _plot_rates(
    ax: "Axes | None",
    region: RateRegion,
    cells: _rates.Cells,
    estimate: pd.Series,
    settings: _estimator.Settings,
) -> "Axes":
    """Draw both identified sets, the region and the estimate in the (α₀, α₁) plane."""
    ax = _plots.axes(
        ax,
        xlabel="α₀: untreated, but reported as treated",
        ylabel="α₁: treated, but reported as not",
        title="Misclassification rates",
        height=5,
    )
    label = f"{100 * region.level:g}% confidence region"
    if region.is_empty:
        label += " (empty)"
    half, rows = region.step / 2, region.points.groupby("alpha0")["alpha1"]
    # One bar for each unbroken run of accepted points, since the region may have holes.
    runs = region.points.groupby((~(rows.diff() < 1.5 * region.step)).cumsum())
    low, high = runs.min(), runs.max()
    style: dict[str, Any] = {"color": _plots.LIGHT, "edgecolor": _plots.LIGHT, "linewidth": 0.4}
    ax.bar(low.alpha0, high.alpha1 - low.alpha1 + 2 * half, 2 * half, low.alpha1 - half, **style)
    ax.fill([], [], label=label, **style)
    angles = np.linspace(0, 1, 801)
    edges = [(False, "--", "Bounds, any error")]
    if settings.uses_outcome:
        edges.append((True, "-", "Bounds, non-differential"))
    for nondifferential, line, label in edges:
        edge = cells.frontier(angles, nondifferential) * np.array([1 - angles, angles])
        alpha0, alpha1 = np.pad(edge, [(0, 0), (1, 1)])  # From the origin, and back to it.
        ax.plot(alpha0, alpha1, line, color=_plots.DARK, linewidth=1.2, label=label)
    known = _rates.known(settings.rates)
    for name, rate, draw in zip(("α₀", "α₁"), known, (ax.axvline, ax.axhline), strict=True):
        if rate:
            draw(rate, color=_plots.MEDIUM, linestyle=":", label=f"Known {name} = {rate:g}")
    style = {"color": _plots.ACCENT}
    if estimate.between(-0.5, 1).all():
        label = "GMM estimate, by higher moments" if settings.automatic else "GMM estimate"
        ax.plot(*estimate, "o", label="Known rates" if settings.all_known else label, **style)
    elif estimate.notna().all():  # It would squeeze the rest into a corner.
        ax.plot([], [], "o", label="GMM estimate: far out of range", **style)
    ax.update_datalim([(0.05, 0.05)])  # Where a rate can only be zero, its axis still has a scale.
    ax.autoscale_view()
    ax.use_sticky_edges = False
    _plots.legend(ax)
    return ax
