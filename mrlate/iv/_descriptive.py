"""A table of whose treatment is known, the arms' means, and a plot of the first stage."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing, plain
from mrlate._typing import Floats
from mrlate._warnings import InputWarning, WarningText, warn
from mrlate.data._design import Design
from mrlate.iv._first_stage import FirstStage, IVBlock, IVData, indicators, states
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values
from mrlate.report import _plots
from mrlate.report._tables import for_print

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The table of whose treatment is known, by the instruments or by a fixed effect.

_MOST_ARMS = 10  # An instrument with more values is cut at its quantiles.

Key = Callable[[Design], pd.Series]  # Gives a chunk's labels in one level of the table's index.


def missingness(design: Design, by: str | None) -> pd.DataFrame:
    """The rows in each state, for each value of the instruments or each level of an effect."""
    if by is None:
        data = IVData(design)
        keys = [_by_instrument(data, number) for number in range(len(design.instruments))]
    else:
        keys = [_by_effect(design, by)]

    def counts(chunk: Design) -> list[pd.DataFrame]:
        rows = pd.DataFrame(states(*indicators(chunk.treatment.values)))
        return [rows.groupby([key(chunk) for key in keys], observed=True).sum()]

    table = pd.concat(design.total(counts)).groupby(level=[*range(len(keys))], observed=True).sum()
    if by is not None:
        table = _with_labels(table, design, by)
    table["rows"] = table.sum(axis=1)
    table["share_unknown"] = table["unknown"] / table["rows"]
    where = "arm of the instrument" if by is None else f"level of {by}"
    note = f"Rows by their treatment, in each {where}."
    return for_print(table if table["both"].any() else table.drop(columns="both"), note)


def _by_instrument(data: IVData, number: int) -> Key:
    names = data.design.instruments.names

    def values(block: IVBlock) -> Floats:
        return block.z[:, number]

    def as_it_is(chunk: Design) -> pd.Series:
        column = pd.Series(chunk.instruments.values[:, number], name=names[number])
        return column.map({value: plain(value) for value in column.unique()})

    if data.few_values(values, _MOST_ARMS) is not None:
        return as_it_is
    low, *cuts = _quantiles(data, values, np.linspace(0, 1, 5 if len(names) == 1 else 3))
    tops = np.unique(cuts)

    def sizes(block: IVBlock) -> Any:
        return np.bincount(tops.searchsorted(values(block)), minlength=len(tops))

    # Many ties, as at a dose of zero, can leave a sliver. It joins the next bin.
    tops = tops[(data.rows.total(sizes) >= 0.05 * data.rows.nobs) | (tops == tops[-1])]
    ranges = _ranges(low, tops)

    def binned(chunk: Design) -> pd.Series:
        codes = tops.searchsorted(chunk.instruments.values[:, number])
        return pd.Series(pd.Categorical.from_codes(codes, ranges, ordered=True), name=names[number])

    return binned


def _quantiles(data: IVData, values: Values, levels: Floats) -> Floats:
    """A column's quantiles, interpolated as pandas' are."""
    last = data.rows.nobs - 1
    ranks, parts = np.divmod(levels * last, 1)
    around = np.minimum(np.append(ranks + 0.5, ranks + 1.5) / last, 1)
    below, above = data.rows.quantiles([values], around)[0].reshape(2, -1)
    return np.minimum(below + parts * (above - below), above)


def _ranges(low: float, tops: Floats) -> list[pd.Interval]:
    """The bins' labels, rounded as by ``pd.cut``. Ties at the lowest value have their own."""
    has_ties, breaks = tops[0] == low, np.unique([low, *tops])
    bins = pd.cut(breaks, breaks, include_lowest=not has_ties).categories
    ranges = [pd.Interval(float(f"{each.left:.15g}"), each.right) for each in bins]
    return [pd.Interval(ranges[0].left, ranges[0].left, "both"), *ranges] if has_ties else ranges


def _by_effect(design: Design, name: str) -> Key:
    names = [effect.groups.name for effect in design.fixed_effects]
    if name not in names:
        absorbed = f"This model absorbs {listing(names)}" if names else "This model has none"
        raise InputError(f"by= names an absorbed effect, not {name!r}. {absorbed}.")
    return lambda chunk: pd.Series(chunk.fixed_effects[names.index(name)].groups.codes)


def _with_labels(table: pd.DataFrame, design: Design, name: str) -> pd.DataFrame:
    groups = next(each.groups for each in design.fixed_effects if each.groups.name == name)
    if len(groups.labels) > 1:
        return table.set_axis(pd.MultiIndex.from_arrays(groups.labels, names=name.split(":")))
    labels = (
        pd.Index([plain(label) for label in groups.labels[0]]) if groups.labels else table.index
    )
    table = table.set_axis(labels.rename(name))
    return table.sort_index() if pd.api.types.is_numeric_dtype(labels) else table


def control_mean(design: Design) -> float:
    """The outcome's mean where every instrument has the lower of its two values; else NaN."""
    low, high = design.ends(lambda chunk: chunk.instruments.values)

    def sums(chunk: Design) -> tuple[Any, ...]:
        z, outcome = chunk.instruments.values, chunk.outcome.values[:, 0]
        control = (z == low).all(axis=1) & ~np.isnan(outcome)
        # The control arm, and then the rows at each instrument's higher value: (n, 1 + L).
        arms = np.column_stack([control, z == high])
        is_treated = chunk.treatment.values[:, 0] == 1
        weights = np.ones(control.sum()) if chunk.weights is None else chunk.weights[control]
        return (
            arms.sum(axis=0),
            arms[is_treated].sum(axis=0),
            ((z > low) & (z < high)).sum(),
            weights @ outcome[control],
            weights.sum(),
        )

    sizes, treated, n_between, outcome_total, weight = design.total(sums)
    if n_between or not sizes[0]:
        return np.nan
    gaps = treated[0] / sizes[0] - treated[1:] / sizes[1:]
    noise = np.sqrt(1 / sizes[0] + 1 / sizes[1:])  # At least two standard errors.
    # Zero is the control by convention, but a first label or a 1 of 1 and 2 need not be.
    for name, least, more_treated in zip(design.instruments.names, low, gaps > noise, strict=True):
        if more_treated and (least != 0 or ("[" in name and not name.endswith("[T.1]"))):
            text = (
                f"More are treated where {name!r} has its lower value, so that may not be "
                "the control arm, whose mean is left out; and the reduced form may have "
                "the other sign than you expect. Code the instrument as 1, and 0 in the "
                "control arm."
            )
            warn(WarningText("control-arm-unclear", InputWarning, text))
            return np.nan
    return float(outcome_total / weight)


def arm_means(design: Design, names: list[str]) -> dict[str, float]:
    """The outcome's weighted mean in each arm, after the control arm's under ``""``.

    The arms are the first of these controls, if it is 1 or 0, and any such others that exclude it.
    """
    control, arms = np.ones(design.nobs, dtype=bool), {}
    for name in filter(design.controls.names.__contains__, names):
        values = design.controls.values[:, design.controls.names.index(name)]
        if ((values == 0) | ((values == 1) & control)).all():
            arms[name] = values == 1
            control &= values == 0
        elif not arms:
            break
    if not (arms and control.any()):
        return {}
    outcome, weights = design.outcome.values[:, 0], design.normalised_weights
    rows = {"": control, **arms}
    return {name: float(np.average(outcome[at], weights=weights[at])) for name, at in rows.items()}


# The instrument's distribution, with the first stage over it.

_POINTS, _BARS = 10, 40


def first_stage_plot(first_stage: FirstStage, partly_known: bool, ax: "Axes | None") -> "Axes":
    """Means of the treatment in bins of the first instrument, both net of controls and effects.

    If the treatment is ``partly_known``, it is drawn with the unknown rows counted either way.
    """
    design, rows = first_stage.design, first_stage.rows

    def treatments(block: IVBlock) -> dict[str, Floats]:
        if not partly_known:
            return {"shown": block.treatment[:, 0]}
        ta, tb = indicators(block.treatment)
        return {"shown": side_by_side([ta, ~tb], len(block))}

    def instrument(block: IVBlock) -> Floats:
        return first_stage.z_tilde(block)[:, 0]

    shown = first_stage.residualizer.residualize(treatments)
    low, *cuts, high = rows.quantiles([instrument], np.linspace(0.002, 0.998, _POINTS + 1))[0]
    sums = _sums_by_bin(first_stage, instrument, np.unique(cuts), shown.values)
    weights, at, *totals = sums[:, sums[0] > 0]
    ax = _plots.axes(
        ax,
        xlabel=f"{first_stage.instruments[0]}, net of controls and effects",
        ylabel=f"Mean of {design.treatment.names[0]}",
        title="The first stage, and the instrument's distribution",
    )
    labels = ["Unknown as untreated", "Unknown as treated"] if partly_known else ["Mean in a bin"]
    for series, (label, total, mean) in enumerate(zip(labels, totals, shown.means, strict=True)):
        points = pd.DataFrame(
            {"estimate": mean + total / weights, "lower": np.nan, "upper": np.nan}
        )
        ax.plot(at / weights, points["estimate"], color=_plots.MEDIUM)
        _plots.intervals(ax, at / weights, points, series=series, label=label)
    edges = np.linspace(low, high, _BARS + 1) if high > low else low + np.linspace(-1, 1, 4)
    shares = _sums_by_bin(first_stage, instrument, edges[1:-1], shown.values)[0] / weights.sum()
    _plots.behind(ax, shares, edges, "Share of the rows")
    _plots.legend(ax)
    return ax


def _sums_by_bin(first_stage: FirstStage, by: Values, cuts: Floats, columns: Values) -> Floats:
    """The weight, and the weighted totals of ``by`` and of the columns: (2 + m, bins)."""

    def sums(block: IVBlock) -> Floats:
        values = by(block)
        bins, parts = cuts.searchsorted(values), [np.ones(len(block)), values, *columns(block).T]
        return np.array([np.bincount(bins, block.w * part, len(cuts) + 1) for part in parts])

    return first_stage.rows.total(sums)
