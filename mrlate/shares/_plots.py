"""The plots of ResourceShares."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from mrlate._typing import Floats
from mrlate.report import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ("-", "--", ":", "-.")
_COLOURS = _plots.DARK, _plots.ACCENT, _plots.MEDIUM


def engel_curves(ax: "Axes | None", binned: Floats, members: Sequence[str]) -> "Axes":
    """Each member's mean budget share in bins of expenditure, under the mean of its fit."""
    ax = _plots.axes(
        ax, xlabel="Total expenditure (log scale)", ylabel="Budget share", title="Engel curves"
    )
    expenditure = np.exp(binned[:, 0])
    observed, fitted = np.split(binned[:, 1:].T, 2)
    styles = zip(members, cycle(_LINES), cycle(_plots.MARKERS), cycle(_COLOURS))
    for member, (name, line, marker, colour) in enumerate(styles):
        name = _plots.literal(name)
        ax.plot(
            expenditure,
            observed[member],
            marker,
            color=colour,
            ms=4,
            label=_plots.literal(f"{name}, binned data"),
        )
        ax.plot(
            expenditure,
            fitted[member],
            line,
            color=colour,
            lw=1.2,
            label=_plots.literal(f"{name}, fitted"),
        )
    ax.set_xscale("log")
    ticks = sorted(
        {float(f"{tick:.2g}") for tick in np.geomspace(expenditure[0], expenditure[-1], 5)}
    )
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.minorticks_off()
    _plots.legend(ax)
    return ax


def distribution(
    ax: "Axes | None", shares: Floats, weights: Floats | None, members: Sequence[str]
) -> "Axes":
    """A histogram of each member's resource share, from (nobs, members)."""
    ax = _plots.axes(
        ax, xlabel="Resource share", ylabel="Share of households", title="Fitted resource shares"
    )
    edges = np.linspace(shares.min() - 0.01, shares.max() + 0.01, 51)
    for member, (name, line) in enumerate(zip(members, cycle(_LINES))):
        counts = np.histogram(shares[:, member], edges, weights=weights)[0]
        ax.stairs(
            counts / counts.sum(),
            edges,
            fill=member == 0,
            color=_plots.DARK if member else _plots.LIGHT,
            linestyle=line,
            linewidth=1.2,
            label=_plots.literal(name),
        )
    ax.axvline(1 / len(members), color=_plots.MEDIUM, linewidth=0.8, label="Equal shares")
    _plots.legend(ax)
    return ax
