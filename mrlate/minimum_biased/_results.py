"""The results of MinimumBiased."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from mrlate._errors import InputError, require_choice, require_flag, require_number, stored_without
from mrlate.base._removal import remembered
from mrlate.base._results import ModelInfo, Results, tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import read_level
from mrlate.minimum_biased._estimator import MinimumBiasedFit
from mrlate.minimum_biased._probit import TRIM, BiasCurve
from mrlate.minimum_biased._weighting import within
from mrlate.report import _plots, _tables
from mrlate.report._tables import Table, decimals, share, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

_CORRECTIONS = {
    "window": "the mean bias of each estimate's own rows",
    "paper": "as published, which leaves some bias",
}
_EXTRA_REMARKS = {
    "KV": "KV assumes no selection on gains, and an outcome that is linear in the controls.",
    "CF": "CF extrapolates a cubic from propensities of which 98% lie in [{:.2f}, {:.2f}].",
    "EE": "-EE lets the outcome's errors be cubic in the probit's, which is still normal.",
}


class MinimumBiasedResults(Results):
    """The results of `MinimumBiased`.

    ``params`` holds rival estimates of one effect: ``OLS``; ``BVN``, the bivariate-normal selection
    model; ``IPW``; and the minimum-biased ``MB(0.25)`` and so on, or ``MB`` for a fixed window.
    Those with ``-BC`` subtract the bias that BVN implies. ``extra=`` adds ``KV``; ``CF``; and
    ``BVN-EE``, ``IPW-BC-EE``, ``MB-EE(0.25)``, ``MB-BC-EE(0.25)`` and so on.
    """

    _row_free = ("balance", "edgeworth")
    _fit: MinimumBiasedFit

    def __init__(
        self, design: Design, fit: MinimumBiasedFit, cov_estimator: CovarianceEstimator
    ) -> None:
        super().__init__(
            model=ModelInfo._of(design, fit.settings.names),
            estimate=fit.treatment_effects,
            cov_estimator=cov_estimator,
            sample=design.sample,
            n_params=fit.n_params,
            warnings=fit.warnings,
        )
        self._hold(_fit=fit)

    @property
    def p_star(self) -> float:
        """The propensity at which the bias is smallest, or the one that was given."""
        position = self._fit.settings.diagnostics.index("p_star")
        return float(self._fit.diagnostics.values[position])

    @property
    def selection(self) -> pd.Series:
        """The covariance of the probit's error with that of Y(0), ``rho0``, and with the gain."""
        return self.diagnostics().loc[["rho0", "rho_gain"], "estimate"].rename("selection")

    @property
    @remembered
    def windows(self) -> pd.DataFrame:
        """Each window's ``radius``, ``lower`` and ``upper``, and its ``treated`` and ``untreated``.

        The index is θ, or ``"fixed"``. The windows of MB-EE follow, under its names.
        """
        fit = self._fit
        labels = [*(fit.settings.theta or ["fixed"])]
        index = pd.Index(labels + fit.settings.windowed[len(labels) :], name="theta")
        table = pd.DataFrame(fit.windows, index, ["radius", "lower", "upper"], copy=True)
        inside = [within(fit.propensity, lower, upper) for _, lower, upper in fit.windows]
        return table.assign(
            treated=[int((rows & fit.treated).sum()) for rows in inside],
            untreated=[int((rows & ~fit.treated).sum()) for rows in inside],
        )

    @property
    def propensity(self) -> pd.Series:
        """Each row's fitted probability of treatment, on the data's index; NaN if dropped."""
        values = self._sample.spread(self._fit.propensity)
        return pd.Series(values, self._sample.index.copy(), name="propensity")

    @property
    def probit(self) -> pd.Series:
        """The probit's coefficients."""
        return pd.Series(self._fit.probit, name="probit")

    def diagnostics(self, level: float = 0.95) -> pd.DataFrame:
        """The selection terms, P* and the bias there, with bootstrap errors and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The level of the percentile intervals.

        Returns
        -------
        DataFrame
            ``rho0``, ``rho_gain``, ``p_star``, ``bias_at_p_star``, and ``IPW-BC, own rows``, which
            corrects IPW by the mean bias of only the rows that it describes. With ``"EE"``,
            also ``p_star-EE`` and ``bias_at_p_star-EE``.
        """
        estimate, names = self._fit.diagnostics, self._fit.settings.diagnostics
        table = tidy(estimate, names, estimate.default_interval(read_level(level)))
        return table.drop(columns=["tstat", "pvalue"])

    def sensitivity(
        self, rho: float | Iterable[float] = (-0.5, -0.25, 0, 0.25, 0.5), level: float = 0.95
    ) -> pd.DataFrame:
        """The corrected estimates when the selection correlation is assumed, not estimated.

        They need no excluded variable. Each subtracts the mean bias of its own rows, so at
        ``rho=0`` they are IPW, MB, and BVN without its selection terms. Otherwise ρ₀ = ρσ₀ and
        ρδ = ρ(σ₁ − σ₀), where each group's σ² = Var(y − ρσr | x) + ρ²σ²E[r(r + h)].

        Parameters
        ----------
        rho : float or list of float, default (-0.5, -0.25, 0, 0.25, 0.5)
            The correlation of the probit's error with that of each potential outcome. It is
            positive if those who would do better anyway are more often treated.
        level : float, default 0.95
            The level of the percentile intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by estimator and ``rho``.

        Examples
        --------
        >>> from mrlate import MinimumBiased
        >>> from mrlate.datasets import load_nsw
        >>> model = MinimumBiased.from_formula("re78 ~ age + educ + [treat ~ 1]", load_nsw())
        >>> table = model.fit(cov_type="none", checks=False).sensitivity([0, 0.1])
        >>> table.loc["IPW-BC", "estimate"].round(-2).to_dict()
        {0.0: 1600.0, 0.1: 500.0}
        """
        listed = rho if isinstance(rho, Iterable) and not isinstance(rho, str) else [rho]
        correlations = np.array([require_number("Each rho", value, -1, 1) for value in listed])
        if not len(correlations):
            raise InputError("rho= is empty. List at least one correlation, such as rho=0.25.")
        analysis, level = _stored(self._fit.sensitivity), read_level(level)
        tables = {}
        for position, name in enumerate(self._corrected):
            estimate = analysis.at(correlations, position)
            tables[name] = tidy(estimate, correlations, estimate.default_interval(level))
        return pd.concat(tables, names=["estimator", "rho"]).drop(columns=["tstat", "pvalue"])

    def breakdown(self, level: float = 0.95) -> pd.DataFrame:
        """The selection correlation at which each estimate of `sensitivity` would be zero.

        Parameters
        ----------
        level : float, default 0.95
            The level of the estimates' intervals.

        Returns
        -------
        DataFrame
            ``rho`` is that correlation, or NaN if none would do. From ``lower`` to ``upper``,
            the estimate's interval holds zero.
        """
        analysis, level = _stored(self._fit.sensitivity), read_level(level)
        rows = [
            [analysis.breakdown(position), *analysis.compatible_with_zero(position, level)]
            for position in range(len(self._corrected))
        ]
        return pd.DataFrame(rows, self._corrected, ["rho", "lower", "upper"])

    def balance(self, statistic: str = "difference") -> pd.DataFrame:
        """The balance of the probit's columns between the treated and the untreated.

        Parameters
        ----------
        statistic : {"difference", "treated", "untreated"}, default "difference"
            The difference in means over the root of the two groups' average variance before
            weighting, of which more than 0.1 is often taken as imbalance; or one group's means.

        Returns
        -------
        DataFrame
            One row for each covariate. The column ``Before`` has all rows, with any sampling
            weights alone; the others have the rows and weights of IPW and of each window.
        """
        statistic = require_choice("statistic", statistic, ("difference", "treated", "untreated"))
        balance = _stored(self._fit.balance)
        columns = ["Before", "IPW", *self._fit.settings.windowed]
        return pd.DataFrame(getattr(balance, statistic).T, list(balance.names), columns, copy=True)

    def plot(
        self, kind: str = "theta", *, ax: "Axes | None" = None, corrected: bool = False
    ) -> "Axes":
        """Draw one of four plots.

        Parameters
        ----------
        kind : {"theta", "bias", "propensity", "sensitivity"}, default "theta"
            The estimate against θ; the bias against the propensity, with P* marked; the two
            groups' propensities, with the windows; or the estimates of `sensitivity` against the
            assumed correlation.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        corrected : bool, default False
            Whether the plot against θ adds the bias-corrected estimates. Their intervals can be
            wide enough to hide the others.

        Returns
        -------
        matplotlib Axes
        """
        kind = require_choice("kind", kind, ("theta", "bias", "propensity", "sensitivity"))
        fit, outcome = self._fit, self._model.endog_names
        if kind == "theta":
            corrected = require_flag("corrected", corrected)
            return _plot_estimates(ax, fit, self.tidy(), outcome, corrected)
        if kind == "bias":
            return _plot_bias(ax, fit, outcome)
        if kind == "propensity":
            return _plot_propensities(ax, fit)
        zero = _stored(fit.sensitivity).breakdown(self._corrected.index("IPW-BC"))
        reach = min(1, np.fmax(0.5, 1.2 * abs(zero)))
        table = self.sensitivity(np.linspace(-reach, reach, 81))
        return _plot_sensitivity(ax, fit, table, zero, outcome)

    @property
    def _corrected(self) -> list[str]:
        """The estimates in the sensitivity analysis."""
        return ["BVN", "IPW-BC", *self._fit.settings.by_window("MB-BC")]

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        fit, settings = self._fit, self._fit.settings
        trimmed = share(int((~within(fit.propensity, *settings.limits)).sum()), self.nobs)
        model = ["selection on gains" if settings.selection_on_gains else "no selection on gains"]
        model.append("interactions" if settings.interact else "no interactions")
        facts = [
            ("Treated", share(int(fit.treated.sum()), self.nobs)),
            ("Trimmed", f"{trimmed} with a propensity outside {settings.limits_text}"),
            ("BVN model", ", ".join(model)),
            ("Correction", _CORRECTIONS[settings.correction]),
        ]
        return self._summary_of("Minimum-biased estimator", facts, self._tables(), self._remarks())

    def _comparison_facts(self) -> dict[str, str]:
        return {"Estimand": self._fit.settings.estimand.upper(), "P*": decimals(self.p_star, 3)}

    def _tables(self) -> list[Table]:
        treatment_effects, settings = self.tidy(), self._fit.settings
        diagnostics = [
            [name.replace("bias_at_", "Bias at ").replace("p_star", "P*"), *with_error(*row)]
            for name, row in self.diagnostics().drop("IPW-BC, own rows").iterrows()
        ]
        windows = [
            [
                name,
                *(decimals(length, 4) for length in (row.radius, row.lower, row.upper)),
                *(f"{count:,}" for count in (row.treated, row.untreated)),
            ]
            for name, row in zip(settings.windowed, self.windows.itertuples(False), strict=True)
        ]
        # OLS, BVN, IPW and IPW-BC; then MB and MB-BC in each window; then the extra estimators.
        first_mb = settings.names.index(settings.by_window("MB")[0])
        first_extra = first_mb + 2 * len(settings.by_window("MB"))
        sections = (
            treatment_effects[:first_mb],
            treatment_effects[first_mb:first_extra],
            treatment_effects[first_extra:],
        )
        return [
            _tables.estimates_table(
                settings.estimand.upper(), self._estimate.df, *map(_tables.estimate_rows, sections)
            ),
            Table(["Selection", "Estimate", "Std. err.", "Lower 95%", "Upper 95%"], [diagnostics]),
            Table(["Window", "Radius", "From", "To", "Treated", "Untreated"], [windows]),
        ]

    def _remarks(self) -> list[str]:
        settings, analysis = self._fit.settings, self._fit.sensitivity
        remarks = [
            "MB is the effect for the rows in its window: less biased than IPW, not unbiased.",
            "-BC subtracts the bias that BVN implies.",
        ]
        ends = np.quantile(self._fit.propensity, [0.01, 0.99]) if "CF" in settings.extra else ()
        remarks += [_EXTRA_REMARKS[name].format(*ends) for name in settings.extra]
        remarks += self._absent()
        if settings.excluded:
            remarks.append(
                "The excluded variable helps BVN and -BC, but can add bias to IPW and MB."
            )
        else:
            remarks.append("With no excluded variable, BVN, -BC and P* rest on normality alone.")
            if "CF" in settings.extra or "EE" in settings.extra:
                remarks.append("CF and -EE rest on functional form alone.")
        if analysis is not None:
            zero = analysis.breakdown(self._corrected.index("IPW-BC"))
            amount = f"A selection correlation of {zero:.2f}"
            if np.isnan(zero):
                amount = "No selection correlation"
            remarks.append(f"{amount} would explain all of IPW: see sensitivity().")

        disputed = self._disputed()
        if disputed:
            names = ", ".join(disputed)
            remarks.append(
                f"The p-value and the interval disagree for {names}: report the interval."
            )
        return remarks

    def _absent(self) -> list[str]:
        """Why some estimates do not exist."""
        settings, absent = self._fit.settings, self.params.index[self.params.isna()]
        remarks = []
        flat = [name for name in ("BVN", "CF", "BVN-EE") if name in absent]
        if flat:
            remarks.append(
                f"The propensity varies too little apart from the controls for {', '.join(flat)}, "
                "and for what rests on that. It takes a continuous control or an excluded variable."
            )
            if "BVN" in flat and self.p_star == 0.5:
                remarks[-1] += " P* is set to 0.5, where selection on levels biases least."
        if "KV" in absent:
            remarks.append(
                "There is no KV: its probit did not converge, or adds nothing to the controls, as "
                "when they barely predict the treatment or a category is rare."
            )
        empty = [name for name in settings.by_window("MB") if name in absent]
        if empty and not np.isnan(self.p_star):
            remarks.append(
                f"There is no {' or '.join(empty)}: too few of the treated or of the untreated "
                "lie in the window, or within the trimming limits. See plot('propensity')."
            )
        return remarks

    def _disputed(self) -> list[str]:
        """The estimates that the p-value or the interval tells from zero at 5%, but not both."""
        table = self.tidy().dropna()
        excludes_zero = (table["lower"] > 0) | (table["upper"] < 0)
        return list(table.index[(table["pvalue"] < 0.05) != excludes_zero])


def _stored(part: T | None) -> T:
    if part is None:
        raise stored_without("the sensitivity analysis or the balance")
    return part


# The plots.


def _plot_estimates(
    ax: "Axes | None", fit: MinimumBiasedFit, table: pd.DataFrame, outcome: str, corrected: bool
) -> "Axes":
    """MB, and perhaps MB-BC, for each θ, beside IPW, which uses the widest window there is."""
    settings = fit.settings
    title = "Estimates by window"
    if fit.treatment_effects.draws is not None:
        title += ", with 95% intervals"
    ax = _plots.axes(
        ax,
        xlabel="θ: share of each group that the window must hold" if settings.theta else "Window",
        ylabel=f"{settings.estimand.upper()} on {outcome}",
        title=title,
    )
    labels = [f"{theta:g}" for theta in settings.theta] or [str(settings.window)]
    order = np.argsort(settings.theta or [0])
    _plots.zero_line(ax)
    shown = [("Uncorrected", "MB", "IPW")]
    if corrected:
        shown.append(("Bias-corrected", "MB-BC", "IPW-BC"))
    for series, (label, mb, ipw) in enumerate(shown):
        by_window = settings.by_window(mb)
        names = [*(by_window[i] for i in order), ipw]
        rows = table.iloc[[settings.names.index(name) for name in names]]
        shift = 0.16 * (series - 0.5) if corrected else 0.0
        at = np.arange(len(rows)) + shift
        _plots.intervals(ax, at, rows, series=series, label=label)
    ax.set_xticks(range(len(order) + 1), [*(labels[i] for i in order), "All (IPW)"])
    if corrected:
        _plots.legend(ax)
    return ax


def _plot_bias(ax: "Axes | None", fit: MinimumBiasedFit, outcome: str) -> "Axes":
    """The estimated bias against the propensity, under normality and perhaps without it."""
    estimand = fit.settings.estimand
    values = dict(zip(fit.settings.diagnostics, fit.diagnostics.values, strict=False))
    ax = _plots.axes(
        ax,
        xlabel="Propensity score",
        ylabel=f"Bias of the {estimand.upper()} on {outcome}",
        title="Bias from selection" if fit.edgeworth else "Bias from selection, under normality",
    )
    label = "Under normality" if fit.edgeworth else "Estimated bias"
    normal = BiasCurve(np.array([values["rho0"]]), np.array([values["rho_gain"]]), estimand)
    curves = [(label, "-", "o", normal, "")]
    if fit.edgeworth:
        curves.append(("Edgeworth expansion", "--", "s", fit.edgeworth, "-EE"))
    edge = fit.settings.trim or TRIM
    propensity = np.linspace(edge, 1 - edge, 241)
    _plots.zero_line(ax)
    for label, line, marker, curve, tag in curves:
        ax.plot(propensity, curve(special.ndtri(propensity)), line, color=_plots.DARK, label=label)
        p_star, least = values[f"p_star{tag}"], values[f"bias_at_p_star{tag}"]
        ax.plot(p_star, least, marker, color=_plots.ACCENT, label=f"P* = {p_star:.2f}")
    ax.set_xlim(0, 1)
    _plots.legend(ax)
    return ax


def _plot_sensitivity(
    ax: "Axes | None", fit: MinimumBiasedFit, table: pd.DataFrame, zero: float, outcome: str
) -> "Axes":
    """IPW-BC with its interval, BVN and the first MB-BC, against the assumed correlation."""
    ax = _plots.axes(
        ax,
        xlabel="Assumed selection correlation, ρ",
        ylabel=f"{fit.settings.estimand.upper()} on {outcome}",
        title="Estimates under assumed selection",
    )
    _plots.zero_line(ax)
    for name, line in {"IPW-BC": "-", "BVN": "--", fit.settings.by_window("MB-BC")[0]: ":"}.items():
        ax.plot(table["estimate"][name], line, color=_plots.DARK, linewidth=1.2, label=name)
    if fit.treatment_effects.draws is not None:
        lower, upper = table["lower"]["IPW-BC"], table["upper"]["IPW-BC"]
        label = "95% interval of IPW-BC"
        ax.fill_between(lower.index, lower, upper, color=_plots.LIGHT, zorder=-1, label=label)
    if not np.isnan(zero):
        ax.plot(zero, 0, "o", color=_plots.ACCENT, label=f"IPW-BC is zero at {zero:.2f}")
    _plots.legend(ax)
    return ax


def _plot_propensities(ax: "Axes | None", fit: MinimumBiasedFit) -> "Axes":
    """Each group's histogram, with the windows as bars above."""
    ax = _plots.axes(
        ax, xlabel="Propensity score", ylabel="Share of the group", title="Overlap and windows"
    )
    groups = {"Untreated": fit.propensity[~fit.treated], "Treated": fit.propensity[fit.treated]}
    weights = None if fit.weights is None else (fit.weights[~fit.treated], fit.weights[fit.treated])
    top = _plots.histograms(ax, groups, np.linspace(0, 1, 51), weights)
    labels = [f"θ = {theta:g}" for theta in fit.settings.theta] or ["Window"]
    if "EE" in fit.settings.extra:
        labels += [f"{label}, EE" for label in labels]
    for number, (label, (_, lower, upper)) in enumerate(zip(labels, fit.windows, strict=True)):
        if not np.isnan(lower):
            height = top * (1.08 + 0.08 * number)
            leftward = upper > 0.85 and lower > 0.15
            ax.plot([lower, upper], [height] * 2, "|-", color=_plots.DARK, linewidth=1.2)
            side = {"ha": "right" if leftward else "left", "va": "center", "fontsize": "small"}
            ax.text(lower - 0.01 if leftward else upper + 0.01, height, label, side)
    ax.set_xlim(0, 1)
    _plots.legend(ax)
    return ax
