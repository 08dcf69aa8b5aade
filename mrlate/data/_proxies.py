"""Input rules for a treatment that is known in some rows, and has proxies in the others."""

from collections.abc import Iterator, Mapping

import numpy as np

from mrlate._errors import InputError, counted
from mrlate._typing import Floats
from mrlate._warnings import InputWarning, WarningText
from mrlate.data import _rank
from mrlate.data._design import Design

FEWEST_CHECKS = 10
_WIDEST = 1.5  # The range of a proxy on the treatment's scale. A linear fit may overshoot 0 and 1.
_TOO_FEW = 0.8  # Rows in a state, as a share of those that a proxy expects there.


def require_checks(design: Design, proxies: Mapping[str, Floats]) -> None:
    """Require enough rows whose treatment is known, and each proxy (nobs,) in some others."""
    truth, treatment = design.treatment.values[:, 0], design.treatment.names[0]
    checked = ~np.isnan(truth)
    if checked.sum() < FEWEST_CHECKS and not checked.all():
        raise InputError(
            f"The treatment {treatment!r} is known in {counted(int(checked.sum()), 'row')}, and "
            f"ValidatedIV needs at least {FEWEST_CHECKS}. Without checks, see MisclassifiedIV."
        )
    _rank.require_variation(truth[checked], "treatment", treatment)
    for name, values in proxies.items():
        known = ~np.isnan(values)
        if not known.any() or not (checked.all() or known[~checked].any()):
            raise InputError(
                f"The proxy {name!r} is missing in every unchecked row, so it predicts nothing. "
                "Give the predictions as proxy=, and the checked values in the formula."
            )


def about_checks(design: Design, proxies: Mapping[str, Floats]) -> Iterator[WarningText]:
    """The warning that every row has a treatment, which the proxies suggest was filled in."""
    truth = design.treatment.values[:, 0]
    if np.isnan(truth).any() or not any(_seems_filled(truth, each) for each in proxies.values()):
        return
    yield WarningText(
        "all-checked",
        InputWarning,
        f"The treatment {design.treatment.names[0]!r} is 1 or 0 in every row, so all count as "
        "checked and the proxy is not used. If unchecked rows were filled in, as with 0, the "
        "estimate is wrong: make them missing. If all were checked, say so with probability=1.",
    )


def on_treatment_scale(proxy: Floats) -> Floats:
    """A proxy (nobs,) if it can stand for the treatment; all NaN if it is, say, in percent."""
    return proxy if np.nanmax(proxy) - np.nanmin(proxy) <= _WIDEST else np.full(len(proxy), np.nan)


def _seems_filled(truth: Floats, proxy: Floats) -> bool:
    """Whether a proxy expects far more rows in one state, or agrees with almost every row."""
    known = ~np.isnan(proxy)
    truth, proxy = truth[known], proxy[known]
    if proxy.min() < 0 or proxy.max() > 1:
        proxy = (proxy - proxy.min()) / (np.ptp(proxy) or 1)
    found, expected = truth.mean(), proxy.mean()
    is_copy = np.mean(truth == (proxy >= 0.5)) > 0.95
    return bool(is_copy or found < _TOO_FEW * expected or 1 - found < _TOO_FEW * (1 - expected))
