"""MR-LATE for an estimated treatment, over several bands (the paper's section 7.2)."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate import _formula
from mrlate._errors import InputError, require_flag, require_number
from mrlate._formula import parse_formula, parse_modifiers
from mrlate._warnings import WarningText, by_severity, quietly, warn, without_outcome
from mrlate.base._removal import ROOM_FOR_DRAWS, without_rows
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.data._treatment import band_ends, threshold
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import KINDS, in_our_terms, read_options
from mrlate.iv._leave_out import known_contrast, with_leave_out
from mrlate.late._model import fit_design
from mrlate.late._results import MRLATEResults
from mrlate.report import _plots
from mrlate.report._fits import fits_in
from mrlate.report._tables import Rounded, Summarised, Table, decimals, measured, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The results.

Key = Any  # A band or, with several outcomes, an outcome and a band.


class BandSensitivity(Summarised):
    """The results of `band_sensitivity`.

    With several outcomes, ``results``, ``params`` and ``tidy()`` are indexed by outcome and band.
    """

    def __init__(
        self,
        fits: dict[Key, MRLATEResults],
        ends: dict[Key, tuple[float, float]],
        cutoff: float,
    ) -> None:
        self._fits, self._ends, self._cutoff = fits, ends, cutoff

    @property
    def results(self) -> dict[Key, MRLATEResults]:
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
            row |= fit.tidy(level=level).iloc[0].drop(["tstat", "pvalue"]).to_dict()
            for side, stage in fit.first_stage.groupby(level="equation").head(1).iterrows():
                row[f"first_stage_{side[0]}"] = stage["estimate"]
                row[f"first_stage_se_{side[0]}"] = stage["std_error"]
                row[f"f_stat_{side[0]}"] = stage["f_stat"]
            rows[band] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(
            ["outcome", "band"] if self._several else "band"
        )

    def _summary_parts(self) -> tuple[Any, ...]:
        first = next(iter(self._fits.values()))
        covariances = dict.fromkeys(fit._cov_estimator.describe() for fit in self._fits.values())
        facts = first.model._facts() if self._several else first._common_facts()
        facts += [("Cutoff", f"{self._cutoff:g}"), ("Covariance", "; ".join(covariances))]
        is_adjusted = any(fit._fit.adjust for fit in self._fits.values())
        facts += [("Adjusted", "for the controls and effects")] * is_adjusted
        instrument = first.first_stage.index[0][1]
        remarks = ["Standard errors are in parentheses; tidy() has each band's ends."]
        if not self._several:
            remarks = [
                f"Scores between From and To are unknown. The first stages are on {instrument}."
            ]
        remarks.append("Rows without a score are unknown. With none, a band of 0% is plain IV.")
        remarks.append(
            "The errors take the score as given; mrlate.bootstrap can add its uncertainty."
        )
        tables = self._by_outcome() if self._several else self._by_band()
        return "MR-LATE by band", facts, tables, self._warnings(), remarks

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
        table, first = self.tidy(level=level), next(iter(self._fits.values()))
        series = {first.model.endog_names: table}
        if self._several:
            series = {outcome: table.loc[outcome] for outcome in table.index.unique("outcome")}
        ax = _plots.axes(
            ax,
            xlabel="Band: share of the scores left unknown (%)",
            ylabel="Effect" if self._several else f"Effect on {first.model.endog_names}",
            title=f"MR-LATE by band, with {100 * level:g}% intervals",
        )
        percents = 100 * np.sort(table.index.unique("band"))
        step = 0.4 * np.diff(percents).min(initial=10) / len(series)
        _plots.zero_line(ax)
        for position, (outcome, of_outcome) in enumerate(series.items()):
            of_outcome = of_outcome.sort_index()
            at = percents + step * (position - (len(series) - 1) / 2)
            ax.plot(at, of_outcome["estimate"], color=_plots.MEDIUM, linestyle=":")
            _plots.intervals(ax, at, of_outcome, series=position, label=outcome)
        if self._several:
            _plots.legend(ax)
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

    @property
    def _several(self) -> bool:
        return isinstance(next(iter(self._fits)), tuple)

    def _by_band(self) -> list[Table]:
        table = self.tidy().rename(index=_percent)
        effects, stages = [], []
        for band, row in zip(table.index, table.to_numpy().tolist(), strict=True):
            ends = (Rounded.of(f"{end:g}", end) for end in row[:2])
            effects.append([band, f"{int(row[2]):,}", *ends, *with_error(*row[3:7])])
            a, b = ([*with_error(*stage), decimals(f)] for *stage, f in (row[7:10], row[10:]))
            stages.append([band, *a, *b])
        header = ["Band", "Unknown", "From", "To", "Effect", "Std. err.", "Lower 95%", "Upper 95%"]
        sides = ["First stage", "Treated", "Std. err.", "F", "Untreated", "Std. err.", "F"]
        return [Table(header, [effects]), Table(sides, [stages])]

    def _by_outcome(self) -> list[Table]:
        table, effects, stages = self.tidy(), [], []
        bands = table.index.unique("band")
        for outcome in table.index.unique("outcome"):
            of_outcome, nobs = table.loc[outcome], self._fits[outcome, bands[0]].nobs
            effects.append(
                [
                    outcome,
                    *map(measured, of_outcome["estimate"], of_outcome["std_error"]),
                    f"{nobs:,}",
                ]
            )
            effects.append(
                ["", *(measured(error, error, "({})") for error in of_outcome["std_error"]), ""]
            )
            stages.append([outcome, *map(decimals, of_outcome.filter(like="f_stat").min(axis=1))])
        header = [f"Band {_percent(band)}" for band in bands]
        return [
            Table(["Effect on", *header, "Rows"], [effects]),
            Table(["Weaker first-stage F", *header], [stages]),
        ]

    def _warnings(self) -> tuple[WarningText, ...]:
        """Each warning once, with the bands that it concerns unless it concerns all."""
        bands: dict[WarningText, list[str]] = {}
        for band, fit in self._fits.items():
            for warning in fit.warnings:
                if self._several:  # The labels name the outcomes.
                    warning = without_outcome(warning, fit.model.endog_names)
                bands.setdefault(warning, []).append(_label(band))
        lead, labelled = "" if self._several else "Band ", []
        for warning, labels in bands.items():
            if len(labels) < len(self._fits):
                warning = warning._reworded(f"{lead}{', '.join(labels)}: {warning}")
            labelled.append(warning)
        return by_severity(labelled)


@fits_in.register
def _labelled(bands: BandSensitivity) -> dict[str, MRLATEResults]:
    return {_label(key, "Band "): fit for key, fit in bands.results.items()}


def _label(key: Key, lead: str = "") -> str:
    return f"{key[0]} at {_percent(key[1])}" if isinstance(key, tuple) else lead + _percent(key)


def _percent(band: float) -> str:
    return f"{100 * band:g}%"


# The fits.


def band_sensitivity(
    formula: str,
    data: Any,
    *,
    cutoff: float,
    bands: Iterable[float] = (0, 0.01, 0.05, 0.10),
    weights: Any = None,
    interact: str | list[str] | None = None,
    drop_singletons: bool = True,
    adjust: bool = True,
    missing_outcome: str = "drop",
    cov_type: str | None = None,
    clusters: Any = None,
    **options: Any,
) -> BandSensitivity:
    """Estimate the effect of a treatment defined by a score, for several bands of unknowns.

    If the score is the treatment plus noise, a wider band misclassifies fewer rows and uses fewer,
    so it trades bias for variance. If the score contains the instrument, it can add bias.

    Parameters
    ----------
    formula : str
        As for `MRLATE`, with the score in place of the treatment: ``"y ~ x + [score ~ z]"``.
        Rows without a score are unknown in every band. Several outcomes, as in
        ``"y1 + y2 ~ ..."``, are each fitted on their own rows, and shown in one table.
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
    _formula.require_shape(
        replace(parsed, outcome=parsed.outcome[:1]), "band_sensitivity", "y ~ x + [score ~ z]"
    )
    _formula.require_instruments(parsed, "band_sensitivity")
    if interact is not None:
        parsed = replace(parsed, modifiers=parse_modifiers(interact))
    listed = list(bands) if isinstance(bands, Iterable) else [bands]
    widths = [require_number("Each band (a fraction: 0.1 for 10%)", b, 0, 1) for b in listed]
    if not widths:
        raise InputError("bands= is empty. List at least one, such as bands=(0, 0.1).")
    adjust, frame, scope = require_flag("adjust", adjust), Frame(data), caller_scope()
    clusters, options = in_our_terms(clusters, options, len(frame))
    given = {"clusters": clusters, **options}
    fit_options = read_options(cov_type, given, model="band_sensitivity", kinds=KINDS)
    fits: dict[Key, MRLATEResults] = {}
    ends: dict[Key, tuple[float, float]] = {}
    for outcome in parsed.outcome:
        source = Source(
            replace(parsed, outcome=(outcome,)),
            frame,
            scope,
            weights,
            treatment="score",
            drop_singletons=drop_singletons,
            missing_outcome=missing_outcome,
        )
        design = source.build(clusters)
        if fit_options.kind == "kernel":
            design = source.as_series(design)
        scores = design.treatment.values[:, 0]
        for band in dict.fromkeys(widths):
            key = (design.outcome.names[0], band) if len(parsed.outcome) > 1 else band
            ends[key] = lower, upper = band_ends(scores, cutoff, band)
            treated = threshold(scores, lower=lower, upper=upper).to_numpy()[:, None]
            treatment = replace(design.treatment, values=treated)
            banded = replace(design, treatment=treatment, extras={"score": scores})
            banded = with_leave_out(banded, known_contrast)
            with quietly():
                fits[key] = fit_design(banded, CovarianceEstimator.on(banded, fit_options), adjust)
    sensitivity = BandSensitivity(fits, ends, float(cutoff))
    warn(*sensitivity._warnings())
    return sensitivity
