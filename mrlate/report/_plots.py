"""One style for all plots. Series differ in line, marker and shade, so they read well in grey."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mrlate._errors import InputError, MissingExtraError
from mrlate.report._formats import printable_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DARK, MEDIUM, LIGHT, ACCENT = "#14304f", "#7b93ad", "#d5dde6", "#c2571a"
MARKERS = "os^Dv<>P"


def axes(ax: "Axes | None", *, xlabel: str, ylabel: str, title: str, height: float = 4.0) -> "Axes":
    """The given axes, or new ones, in the package's style. No global setting is changed."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise MissingExtraError(
                "Plots need matplotlib, which comes with the extra 'plot' (mrlate[plot]). Run "
                'pip install matplotlib, or pip install ".[plot]" in a clone of mrlate.'
            ) from error
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    elif not hasattr(ax, "spines"):
        raise InputError(f"ax= takes matplotlib axes, not a {type(ax).__name__}.")
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.set_title(literal(title), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return printable_lines(str(text)).replace("$", r"\$")


def intervals(
    ax: "Axes", at: Any, table: Any, *, series: int = 0, label: str = "", across: bool = False
) -> None:
    """Draw a table's ``estimate``, ``lower`` and ``upper`` as points with whiskers."""
    estimate, ends = np.asarray(table["estimate"]), np.asarray(table[["lower", "upper"]])
    draw_lines = ax.hlines if across else ax.vlines
    unbounded = np.isinf(ends)
    finite = np.where(unbounded, estimate[:, None], ends)
    draw_lines(at, *finite.T, color=DARK, linewidth=1.2)

    def oriented(along: Any, place: Any) -> tuple[Any, Any]:
        """As (x, y), a coordinate along the intervals and one that tells them apart."""
        return (along, place) if across else (place, along)

    for row, side in np.argwhere(unbounded & np.isfinite(estimate)[:, None]):
        place = np.asarray(at)[row]
        ax.annotate(  # An arrow to the edge of the axes, wherever that comes to be.
            "",
            oriented(side, place),
            oriented(estimate[row], place),
            xycoords=oriented("axes fraction", "data"),
            textcoords="data",
            arrowprops={"arrowstyle": "->", "color": DARK, "linewidth": 1.2},
        )
    ax.plot(
        *oriented(estimate, at),
        linestyle="none",
        marker=MARKERS[series % len(MARKERS)],
        color=DARK,
        markerfacecolor=(DARK, "white", MEDIUM)[series % 3],
        label=literal(label),
    )


def ranges(ax: "Axes", table: Any, labels: list[str], level: float) -> None:
    """Draw each row's bounds as a bar, and its interval as a whisker. An infinite end runs off."""
    at = np.arange(len(table))
    ends = np.asarray(table[["lower", "upper", "conf_lower", "conf_upper"]])
    finite = np.append(ends[np.isfinite(ends)], 0)
    margin = 0.1 * (np.ptp(finite) or 1)
    bottom, top = finite.min() - margin, finite.max() + margin
    lower, upper, conf_lower, conf_upper = np.clip(ends, bottom, top).T
    interval = f"{100 * level:g}% interval"
    ax.vlines(at, conf_lower, conf_upper, color=DARK, linewidth=1.2, label=interval, zorder=1)
    style: dict[str, Any] = {"color": MEDIUM, "edgecolor": DARK, "linewidth": 1.2, "zorder": 2}
    ax.bar(at, upper - lower, 0.25, lower, label="Bounds", **style)
    for row, side in np.argwhere(np.isinf(ends[:, 2:])):
        ax.plot(row, (bottom, top)[side], "v^"[side], color=DARK, clip_on=False, zorder=3)
    ax.set(xlim=(-0.5, len(at) - 0.5), ylim=(bottom, top))
    ax.set_xticks(at, labels)
    legend(ax)


def histograms(ax: "Axes", groups: dict[str, Any], edges: Any, weights: Any = None) -> float:
    """Draw two groups' shares in each bin, one shaded and one in outline. Returns the largest.

    ``groups`` has their values by label, and ``weights`` a pair of their weights.
    """
    styles: list[dict[str, Any]] = [
        {"fill": True, "color": LIGHT},
        {"color": DARK, "linewidth": 1.2},
    ]
    largest = 0.0
    for number, (label, values) in enumerate(groups.items()):
        of_group = None if weights is None else weights[number]
        counts, _ = np.histogram(values, edges, weights=of_group)
        shares = counts / (counts.sum() or 1)
        ax.stairs(shares, edges, label=label, **styles[number])
        largest = max(largest, shares.max())
    return largest


def behind(ax: "Axes", heights: Any, edges: Any, label: str) -> None:
    """Draw a histogram behind all else, on a scale of its own at the right."""
    twin = ax.twinx()
    twin.stairs(heights, edges, fill=True, color=LIGHT)
    twin.set_ylabel(label, color=MEDIUM)
    twin.spines["top"].set_visible(False)
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)


def zero_line(ax: "Axes", across: bool = False) -> None:
    """Mark an effect of zero."""
    draw_line = ax.axvline if across else ax.axhline
    draw_line(0, color=MEDIUM, linewidth=0.8, zorder=0)


def legend(ax: "Axes") -> None:
    """A legend below the axes, where it hides nothing."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "ncols": 2}
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, **style)
