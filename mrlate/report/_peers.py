"""Read results that may be ours, linearmodels' or statsmodels'."""

from typing import Any

import numpy as np

from mrlate._typing import Floats


def library(results: Any) -> str:
    """The package that made the results."""
    known = (kind.__module__.split(".")[0] for kind in type(results).__mro__)
    return next((name for name in known if name in ("mrlate", "linearmodels", "statsmodels")), "")


def confidence_intervals(results: Any, level: float) -> Floats:
    """The default intervals. statsmodels takes alpha where the others take the level."""
    if library(results) == "statsmodels":
        return np.asarray(results.conf_int(alpha=1 - level), dtype=float)
    return np.asarray(results.conf_int(level=level), dtype=float)
