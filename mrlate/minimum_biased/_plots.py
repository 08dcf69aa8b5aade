"""The three plots of MinimumBiased."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mrlate.minimum_biased._bias import TRIM, bias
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
        title="Estimates by window" + ", with 95% intervals" * (fit.effects.draws is not None),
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


def bias_curve(ax: "Axes | None", fit: MinimumBiasedFit, outcome: str) -> "Axes":
    """The estimated bias against the propensity."""
    estimand = fit.settings.estimand
    rho0, rho_gain, p_star, smallest = fit.diagnostics.values[:4]
    ax = _plots.axes(
        ax,
        xlabel="Propensity score",
        ylabel=f"Bias of the {estimand.upper()} on {outcome}",
        title="Bias from selection on unobservables, under normality",
    )
    propensity = np.linspace(*TRIM, 241)
    curve = bias(special.ndtri(propensity), rho0, rho_gain, estimand)
    _plots.zero_line(ax)
    ax.plot(propensity, curve, color=_plots.DARK, label="Estimated bias")
    ax.plot(p_star, smallest, "o", color=_plots.DARK, mfc="white", label=f"P* = {p_star:.3f}")
    ax.set_xlim(0, 1)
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
    for number, (label, (_, lower, upper)) in enumerate(zip(labels, fit.windows, strict=True)):
        if not np.isnan(lower):
            height, leftward = top * (1.08 + 0.08 * number), upper > 0.85 and lower > 0.15
            ax.plot([lower, upper], [height] * 2, "|-", color=_plots.DARK, linewidth=1.2)
            side = {"ha": "right" if leftward else "left", "va": "center", "fontsize": "small"}
            ax.text(lower - 0.01 if leftward else upper + 0.01, height, label, side)
    ax.set_xlim(0, 1)
    _plots.legend(ax)
    return ax
