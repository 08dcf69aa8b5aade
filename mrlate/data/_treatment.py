"""Three ways to build a treatment that is 1, 0 or unknown."""

from contextvars import ContextVar
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing, require_number
from mrlate._typing import Floats, Mask
from mrlate._warnings import InputWarning, WarningText, warn
from mrlate.data import _values
from mrlate.data._frame import Frame, one_column
from mrlate.data._values import about_column

# A chunk of a scan may lack values that the whole column holds. So `recode` then only lists its
# calls here, and they are checked once all chunks are read.
RECODED: ContextVar[list[tuple[pd.Series, dict[str, Any]]] | None] = ContextVar(
    "recoded", default=None
)


def agreement(*reports: Any) -> pd.Series:
    """Combine several reports of a treatment, trusting only the rows where all agree.

    Parameters
    ----------
    *reports : Series or array
        Two or more reports, each 1, 0 or missing (or yes/no, or true/false).

    Returns
    -------
    Series
        1 where all reports are 1, 0 where all are 0, and NaN where they differ or one is missing.

    Examples
    --------
    >>> agreement([1, 1, 0, 0], [1, 0, 0, None]).tolist()
    [1.0, nan, 0.0, nan]
    """
    if len(reports) < 2:
        raise InputError("agreement() needs two or more reports, as in agreement(survey, record).")
    first = _series(next((r for r in reports if isinstance(r, pd.Series)), reports[0]), "report")
    frame = Frame(pd.DataFrame(index=first.index))
    total = np.zeros(len(frame))
    for number, report in enumerate(reports, start=1):
        column = _values.normalise(frame.aligned(report, f"Report {number}"))
        total += _values.as_binary(column, str(column.name or f"report_{number}"))
        _warn_of_suspects(column)
    return _treatment(total == len(reports), total == 0, first)


def threshold(
    score: Any,
    cutoff: float | None = None,
    band: float | None = None,
    *,
    lower: float | None = None,
    upper: float | None = None,
) -> pd.Series:
    """Turn a score into a treatment, leaving the rows near the cutoff unknown.

    Parameters
    ----------
    score : Series or array
        An estimated index or probability of treatment.
    cutoff : float, optional
        The best guess of the score at which treatment begins.
    band : float, default 0.1
        The share of the scores to leave unknown: on each side of the cutoff, the ``band / 2``
        of them that lie nearest. Tied scores stay together, so the band can hold fewer rows.
        With ``band=0`` the treatment is ``score >= cutoff``.
    lower, upper : float, optional
        The band's ends, in place of ``cutoff`` and ``band``.

    Returns
    -------
    Series
        1 where the score is at or above the band's upper end, 0 where it is below the lower
        end, and NaN in between or where the score is missing.

    Examples
    --------
    >>> threshold([0.1, 0.45, 0.55, 0.9], lower=0.4, upper=0.6).tolist()
    [0.0, nan, nan, 1.0]
    """
    return remembering_threshold(score, cutoff, band, lower=lower, upper=upper, _state={})


def remembering_threshold(
    score: Any,
    cutoff: float | None = None,
    band: float | None = None,
    *,
    lower: float | None = None,
    upper: float | None = None,
    _state: dict[str, Any],
) -> pd.Series:
    """`threshold` in a formula. Like formulaic's transforms, it keeps what it learns."""
    column = _series(score, "score")
    values = _values.as_numbers(column, str(column.name or "score"))
    _warn_of_suspects(column)
    if cutoff is not None and lower is None and upper is None:
        if "ends" not in _state:
            _state["ends"] = band_ends(values, cutoff, 0.1 if band is None else band)
        lower, upper = _state["ends"]
    elif cutoff is not None or band is not None or lower is None or upper is None:
        raise InputError("threshold() takes a cutoff and a band, or else both lower= and upper=.")
    lower = require_number("lower", lower, -np.inf, np.inf)
    upper = require_number("upper", upper, lower, np.inf)
    lower, upper = _in_precision_of(values, lower, upper)
    return _treatment(values >= upper, values < lower, column)


def recode(values: Any, *, treated: Any, untreated: Any) -> pd.Series:
    """Say which codes or labels mean treated and which mean untreated.

    Parameters
    ----------
    values : Series or array
        The treatment as it was recorded.
    treated, untreated : list or scalar
        The values or labels of each group. Labels match in any case and spacing.

    Returns
    -------
    Series
        1 for the treated, 0 for the untreated, and NaN for every other value.

    Examples
    --------
    >>> recode([1, 2, -9], treated=[1], untreated=[2]).tolist()
    [1.0, 0.0, nan]
    """
    column = _series(values, "values")
    codes, labels = _values.factorize(column)
    keys = [_key(label) for label in labels]
    holds = f"{column.name or 'the column'!r}, which holds {listing(_values.sorted_labels(labels))}"
    later = RECODED.get()
    if later is not None:
        later.append((column, {"treated": treated, "untreated": untreated}))
    in_arm = {}  # For each label, and last for a missing value, whether the argument lists it.
    for argument, listed in (("treated", treated), ("untreated", untreated)):
        wanted = list(listed) if pd.api.types.is_list_like(listed) else [listed]
        absent = [value for value in wanted if _key(value) not in keys and later is None]
        if len(absent) == len(wanted) or any(pd.isna(value) for value in wanted):
            raise InputError(
                f"recode() cannot find {argument}=[{listing(absent)}] in {holds}. "
                "List values that it holds; missing ones are always unknown."
            )
        if absent:
            text = f"recode() did not find {listing(absent)} in {holds}."
            warn(WarningText("recode-value-absent", InputWarning, text))
        chosen = {_key(value) for value in wanted}
        in_arm[argument] = np.array([*(key in chosen for key in keys), False])
    both = list(compress(labels, in_arm["treated"] & in_arm["untreated"]))
    if both:
        raise InputError(f"recode() lists {listing(both)} as both treated and untreated.")
    return _treatment(in_arm["treated"][codes], in_arm["untreated"][codes], column)


def band_ends(scores: Floats, cutoff: float, band: float) -> tuple[float, float]:
    """The ends of the band ``[lower, upper)`` that holds ``band / 2`` of the scores each side."""
    (cutoff,) = _in_precision_of(scores, require_number("cutoff", cutoff, -np.inf, np.inf))
    band = require_number("band (a fraction: 0.1 for 10%)", band, 0, 1)
    above = np.sort(scores[scores >= cutoff])
    below = np.sort(scores[scores < cutoff])[::-1]
    each_side = int(band / 2 * (len(above) + len(below)) + 0.5 + 1e-9)
    if band == 0 or each_side == 0:
        return cutoff, cutoff
    if min(len(above), len(below)) <= each_side:
        raise InputError(
            f"{len(below):,} scores lie below the cutoff {cutoff:g} and {len(above):,} at or "
            f"above it, so a band of {band:g} ({each_side:,} on each side) leaves a group empty. "
            "Narrow the band, or check that the cutoff is in the score's units."
        )
    inside = below[below > below[each_side]]
    return float(inside[-1]) if len(inside) else cutoff, float(above[each_side])


def _in_precision_of(scores: Floats, *limits: float) -> list[float]:
    """Round limits as the scores were rounded, so that a score at a limit stays there."""
    return np.array(limits, np.float32 if _values.is_single_precision(scores) else float).tolist()


def _series(values: Any, what: str) -> pd.Series:
    return _values.normalise(one_column(values, f"The {what}"))


def _warn_of_suspects(column: pd.Series) -> None:
    if column.name is not None:
        warn(*about_column(column, str(column.name)))


def _key(label: Any) -> Any:
    label = _values.readable(label)
    return " ".join(label.split()).casefold() if isinstance(label, str) else label


def _treatment(treated: Mask, untreated: Mask, like: pd.Series) -> pd.Series:
    values = np.select([treated, untreated], [1.0, 0.0], np.nan)
    return pd.Series(values, index=like.index, name=like.name)
