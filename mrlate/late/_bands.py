"""MR-LATE for an estimated treatment, over several bands (the paper's section 7.2)."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mrlate import _formula
from mrlate._errors import InputError, require_flag, require_number
from mrlate._formula import parse_formula, parse_modifiers
from mrlate._warnings import quietly, warn
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.data._treatment import band_ends, threshold
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import KINDS, read_options
from mrlate.inference._spellings import in_our_terms
from mrlate.iv._leave_out import known_contrast, with_leave_out
from mrlate.late._band_results import BandSensitivity, Key
from mrlate.late._model import fit_design
from mrlate.late._results import MRLATEResults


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
    clusters, options = in_our_terms(clusters, options)
    given = {"clusters": clusters, **options}
    fit_options = read_options(cov_type, given, model="band_sensitivity", kinds=KINDS)
    adjust, frame, scope = require_flag("adjust", adjust), Frame(data), caller_scope()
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
