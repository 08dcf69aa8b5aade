"""The plots of MinimumBiased."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mrlate.minimum_biased._bias import TRIM, BiasCurve
from mrlate.minimum_biased._estimator import MinimumBiasedFit
from mrlate.report import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def estimates(
    ax: "Axes | None", fit: MinimumBiasedFit, table: pd.DataFrame, outcome: str, corrected: bool
) -> "Axes":
    """MB, and perhaps MB-BC, for each θ, beside IPW, which uses the widest window there is."""
    settings = fit.settings
    ax = _plots.axes(
        ax,
        xlabel="θ: share of each group that the window must hold" if settings.theta else "Window",
        ylabel=f"{settings.estimand.upper()} on {outcome}",
        title="Estimates by window"
        + ", with 95% intervals" * (fit.treatment_effects.draws is not None),
    )
    labels = [f"{theta:g}" for theta in settings.theta] or [str(settings.window)]
    order = np.argsort(settings.theta or [0])
    _plots.zero_line(ax)
    for series, label in enumerate(("Uncorrected", "Bias-corrected")[: 1 + corrected]):
        rows = table.iloc[[*(4 + 2 * order + series), 2 + series]]
        at = np.arange(len(rows)) + 0.16 * (series - 0.5) * corrected
        _plots.intervals(ax, at, rows, series=series, label=label)
    ax.set_xticks(range(len(order) + 1), [*(labels[i] for i in order), "All (IPW)"])
    if corrected:
        _plots.legend(ax)
    return ax


def bias_curves(ax: "Axes | None", fit: MinimumBiasedFit, outcome: str) -> "Axes":
    """The estimated bias against the propensity, under normality and perhaps without it."""
    estimand, values = fit.settings.estimand, fit.diagnostics.values
    ax = _plots.axes(
        ax,
        xlabel="Propensity score",
        ylabel=f"Bias of the {estimand.upper()} on {outcome}",
        title="Bias from selection" + ", under normality" * (not fit.edgeworth),
    )
    label = "Under normality" if fit.edgeworth else "Estimated bias"
    curves = [(label, "-o", BiasCurve(values[:1], values[1:2], estimand), values[2:4])]
    if fit.edgeworth:
        curves.append(("Edgeworth expansion", "--s", fit.edgeworth, values[-2:]))
    edge = fit.settings.trim or TRIM
    propensity = np.linspace(edge, 1 - edge, 241)
    _plots.zero_line(ax)
    for label, style, curve, (p_star, least) in curves:
        ax.plot(
            propensity, curve(special.ndtri(propensity)), style[:-1], color=_plots.DARK, label=label
        )
        ax.plot(p_star, least, style[-1], color=_plots.ACCENT, label=f"P* = {p_star:.2f}")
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
        rho, ends = (
            table["lower"]["IPW-BC"].index,
            (table[end]["IPW-BC"] for end in ("lower", "upper")),
        )
        ax.fill_between(rho, *ends, color=_plots.LIGHT, zorder=-1, label="95% interval of IPW-BC")
    if not np.isnan(zero):
        ax.plot(zero, 0, "o", color=_plots.ACCENT, label=f"IPW-BC is zero at {zero:.2f}")
    _plots.legend(ax)
    return ax


def propensities(ax: "Axes | None", fit: MinimumBiasedFit) -> "Axes":
    """Each group's histogram, with the windows as bars above."""
    ax = _plots.axes(
        ax, xlabel="Propensity score", ylabel="Share of the group", title="Overlap and windows"
    )
    edges, top = np.linspace(0, 1, 51), 0.0
    styles: dict[str, Any] = {
        "Untreated": (~fit.treated, {"fill": True, "color": _plots.LIGHT}),
        "Treated": (fit.treated, {"color": _plots.DARK, "linewidth": 1.2}),
    }
    for label, (rows, style) in styles.items():
        weights = None if fit.weights is None else fit.weights[rows]
        counts = np.histogram(fit.propensity[rows], edges, weights=weights)[0]
        ax.stairs(counts / counts.sum(), edges, label=label, **style)
        top = max(top, counts.max() / counts.sum())
    labels = [f"θ = {theta:g}" for theta in fit.settings.theta] or ["Window"]
    labels += [f"{label}, EE" for label in labels] * ("EE" in fit.settings.extra)
    for number, (label, (_, lower, upper)) in enumerate(zip(labels, fit.windows, strict=True)):
        if not np.isnan(lower):
            height, leftward = top * (1.08 + 0.08 * number), upper > 0.85 and lower > 0.15
            ax.plot([lower, upper], [height] * 2, "|-", color=_plots.DARK, linewidth=1.2)
            side = {"ha": "right" if leftward else "left", "va": "center", "fontsize": "small"}
            ax.text(lower - 0.01 if leftward else upper + 0.01, height, label, side)
    ax.set_xlim(0, 1)
    _plots.legend(ax)
    return ax
