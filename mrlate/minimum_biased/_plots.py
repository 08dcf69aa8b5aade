"""The plots of MinimumBiased."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from mrlate.minimum_biased._estimator import MinimumBiasedFit
from mrlate.minimum_biased._probit import TRIM, BiasCurve
from mrlate.report import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def estimates(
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


def bias_curves(ax: "Axes | None", fit: MinimumBiasedFit, outcome: str) -> "Axes":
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


def sensitivity(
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


def propensities(ax: "Axes | None", fit: MinimumBiasedFit) -> "Axes":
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
