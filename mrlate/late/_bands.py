"""MR-LATE for an estimated treatment, over several bands (the paper's section 7.2)."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, quietly, require_flag, require_number, warn
from mrlate._stored._format import Stored
from mrlate.base._removal import ROOM_FOR_DRAWS, without_rows
from mrlate.data._evaluate import caller_scope
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.data._treatment import band_ends, threshold
from mrlate.formula import _rules
from mrlate.formula._grammar import parse_formula, parse_modifiers
from mrlate.inference._inference import Inference
from mrlate.inference._options import read_options
from mrlate.late._results import MRLATEResults
from mrlate.report import _plots
from mrlate.report._description import fits_in
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mrlate.report._summary import Summary


def band_sensitivity(
    formula: str,
    data: Any,
    *,
    cutoff: float,
    bands: Iterable[float] = (0, 0.01, 0.05, 0.10),
    weights: Any = None,
    interact: str | list[str] | None = None,
    drop_singletons: bool = True,
    adjust: bool = False,
    missing_outcome: str = "drop",
    cov_type: str | None = None,
    clusters: Any = None,
    **options: Any,
) -> "BandSensitivity":
    """Estimate the effect of a treatment defined by a score, for several bands of unknowns.

    A wider band misclassifies fewer rows and uses fewer, so it trades bias for variance.

    Parameters
    ----------
    formula : str
        As for `MRLATE`, with the score in place of the treatment: ``"y ~ x + [score ~ z]"``.
        Rows without a score are unknown in every band.
    data : DataFrame
        A pandas, polars or pyarrow frame.
    cutoff : float
        The best guess of the score at which treatment begins.
    bands : list of float, default (0, 0.01, 0.05, 0.10)
        The shares of the scored rows to leave unknown, as in `threshold`.
    weights, interact, drop_singletons, adjust, missing_outcome
        As in `MRLATE.from_formula`. The bands count rows, not weights.
    cov_type, clusters, **options
        As in `MRLATE.fit`. A bootstrap uses the same draws for every band, and holds the score
        and the bands' ends fixed; `bootstrap` can vary those too.

    Returns
    -------
    BandSensitivity
    """
    parsed = parse_formula(formula)
    _rules.require_shape(parsed, "band_sensitivity", "y ~ x + [score ~ z]")
    _rules.require_instruments(parsed, "band_sensitivity")
    if interact is not None:
        parsed = replace(parsed, modifiers=parse_modifiers(interact))
    listed = list(bands) if isinstance(bands, Iterable) else [bands]
    widths = [require_number("Each band (a fraction: 0.1 for 10%)", b, 0, 1) for b in listed]
    if not widths:
        raise InputError("bands= is empty. List at least one, such as bands=(0, 0.1).")
    rule = read_options(cov_type, {"clusters": clusters, **options}, model="band_sensitivity")
    source = Source(parsed, Frame(data), caller_scope(), weights, {}, "score", drop_singletons)
    design = replace(source, missing_outcome=missing_outcome).build(clusters)
    scores, fits, ends = design.treatment.values[:, 0], {}, {}
    for band in dict.fromkeys(widths):
        ends[band] = lower, upper = band_ends(scores, cutoff, band)
        marks = threshold(scores, lower=lower, upper=upper).to_numpy()[:, None]
        banded = replace(design, treatment=replace(design.treatment, values=marks))
        with quietly():
            fits[band] = MRLATEResults._of(
                banded, Inference.on(banded, rule), require_flag("adjust", adjust)
            )
    sensitivity = BandSensitivity(fits, ends, float(cutoff))
    for note in sensitivity._notes():
        warn(note)
    return sensitivity


class BandSensitivity(Stored):
    """The results of `band_sensitivity`."""

    def __init__(
        self,
        fits: dict[float, MRLATEResults],
        ends: dict[float, tuple[float, float]],
        cutoff: float,
    ) -> None:
        self._fits, self._ends, self._cutoff = fits, ends, cutoff

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    @property
    def results(self) -> dict[float, MRLATEResults]:
        """The full results of each band."""
        return dict(self._fits)

    @property
    def params(self) -> pd.Series:
        """The effect in each band."""
        return self.tidy()["estimate"]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each band.

        Parameters
        ----------
        level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            ``lower_threshold`` and ``upper_threshold``; the number ``unknown``; the effect's
            ``estimate``, ``std_error``, ``lower`` and ``upper``; and for each first stage
            (``_treated``, ``_untreated``) the first instrument's coefficient, its error and the F.
        """
        rows = {}
        for band, fit in self._fits.items():
            lower, upper = self._ends[band]
            row = {"lower_threshold": lower, "upper_threshold": upper}
            row["unknown"] = fit.counts["unknown"]
            row |= fit.tidy(level).iloc[0].drop(["tstat", "pvalue"]).to_dict()
            for side, stage in fit.first_stage.groupby(level="equation").head(1).iterrows():
                row[f"first_stage_{side[0]}"] = stage["estimate"]
                row[f"first_stage_se_{side[0]}"] = stage["std_error"]
                row[f"f_stat_{side[0]}"] = stage["f_stat"]
            rows[band] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("band")

    @property
    def summary(self) -> "Summary":
        """The effects, thresholds and first stages: print it, or call its ``as_latex()``."""
        from mrlate.report._summary import Summary

        first, table = next(iter(self._fits.values())), self.tidy().rename(index=_percent)
        effects = [
            [band, f"{int(row.unknown):,}", *map(number, row.drop("unknown").iloc[:6])]
            for band, row in table.iterrows()
        ]
        stages = [
            [band, *(show(v) for show, v in zip(2 * [number, number, decimals], row, strict=True))]
            for band, row in table.iloc[:, -6:].iterrows()
        ]
        header = ["Band", "Unknown", "From", "To", "Effect", "Std. err.", "Lower 95%", "Upper 95%"]
        sides = ["First stage", "Treated", "Std. err.", "F", "Untreated", "Std. err.", "F"]
        rules = dict.fromkeys(fit._inference.describe() for fit in self._fits.values())
        facts = [
            *first._common_facts(),
            ("Cutoff", f"{self._cutoff:g}"),
            ("Covariance", "; ".join(rules)),
        ]
        remark = (
            "Scores between From and To are unknown. So are rows without a score; if there are "
            "none, a band of 0% is plain IV. The first stages "
            f"are the coefficients on {first.first_stage.index[0][1]}. The errors take the score "
            "as given; mrlate.bootstrap can add its uncertainty."
        )
        tables = [Table(header, [effects]), Table(sides, [stages])]
        return Summary("MR-LATE by band", facts, tables, self._notes(), [remark])

    def plot(self, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Plot the effect and its interval against the band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        matplotlib Axes
        """
        table, first = self.tidy(level).sort_index(), next(iter(self._fits.values()))
        ax = _plots.axes(
            ax,
            xlabel="Band: share of the scores left unknown (%)",
            ylabel=f"Effect on {first.model.endog_names}",
            title=f"MR-LATE by band, with {100 * level:g}% intervals",
        )
        percents = 100 * table.index.to_numpy()
        _plots.zero_line(ax)
        ax.plot(percents, table["estimate"], color=_plots.MEDIUM, linestyle=":")
        _plots.intervals(ax, percents, table)
        if len(percents) < 9:
            ax.set_xticks(percents, [f"{percent:g}" for percent in np.round(percents, 6)])
        return ax

    def remove_data(self) -> "BandSensitivity":
        """A copy that holds no rows of the data, as each band's ``remove_data()`` gives.

        Returns
        -------
        BandSensitivity
        """
        room = ROOM_FOR_DRAWS // len(self._fits)
        fits = {band: without_rows(fit, room) for band, fit in self._fits.items()}
        return BandSensitivity(fits, self._ends, self._cutoff)

    def _notes(self) -> list[str]:
        """Each warning once, with the bands that it concerns unless it concerns all."""
        bands: dict[str, list[str]] = {}
        for band, fit in self._fits.items():
            for note in fit.warnings:
                bands.setdefault(note, []).append(_percent(band))
        return [
            note if len(some) == len(self._fits) else f"Band {', '.join(some)}: {note}"
            for note, some in bands.items()
        ]


@fits_in.register
def _labelled(bands: BandSensitivity) -> dict[str, MRLATEResults]:
    return {f"Band {_percent(band)}": fit for band, fit in bands.results.items()}


def _percent(band: float) -> str:
    return f"{100 * band:g}%"
