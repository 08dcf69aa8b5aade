"""What to tell a program written for IV2SLS when it asks for something that is not here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing
from mrlate._warnings import InputWarning, WarningText, warn

_EXOGENEITY = "It needs every row's treatment. wu_hausman() tests the same null, and is robust."
_OVERIDENTIFICATION = "It needs every row's treatment. sargan tests the same null, and is robust."
_SQUARES = (
    "Residuals are missing where treatment is unknown. Use rsquared, or compute it from resids."
)
MEMBERS = {
    **dict.fromkeys(("durbin", "wooldridge_score", "wooldridge_regression"), _EXOGENEITY),
    **dict.fromkeys(("basmann", "basmann_f", "wooldridge_overid"), _OVERIDENTIFICATION),
    **dict.fromkeys(("resid_ss", "total_ss", "model_ss", "s2"), _SQUARES),
    "anderson_rubin": (
        "In linearmodels it tests overidentification: use sargan. For a test of the effect that "
        "allows weak instruments, use anderson_rubin_test()."
    ),
    "f_statistic": (
        "It would test the controls with the effect: use wald_test() after fit(controls=True). "
        "The instruments' F is in first_stage['f_stat']."
    ),
    "wresids": "Weights are not rescaled here. Use resids, times the root of your weights.",
    "idiosyncratic": "It is the same as resids. Use that.",
    "df_model": "There are two equations. For the parameters of each, use nobs - df_resid.",
    "has_constant": "Every model has an intercept. Use controls to see it.",
    "kappa": "MR-LATE is a pair of 2SLS regressions, so it is 1. For LIML, use IVLIML.",
    "method": "MR-LATE is a pair of 2SLS regressions. Use model.formula or the summary.",
    "cov_config": "The options are not kept as a dict. Use cov_type, debiased and the summary.",
    "cov_estimator": "No such object is kept. Use cov_type and cov.",
}
_OPTIONS = {
    "center": "It changes nothing in 2SLS, whose scores sum to zero. Leave it out.",
    "kappa": "MR-LATE is a pair of 2SLS regressions. For a k-class estimator, use IVLIML.",
    "extra_df": "Absorb the effects with '| effect' in the formula, and they are counted.",
}
CONTROLS = "A control's coefficient is in results.controls, and in params after fit(controls=True)."
ORDER = "The effect comes first in params, and the controls after it."


def refuse_options(given: Mapping[str, Any]) -> None:
    """Explain the arguments of linearmodels' ``fit`` that have no meaning here."""
    for name in given.keys() & _OPTIONS.keys():
        raise InputError(f"fit() has no option {name!r}, as linearmodels' has. {_OPTIONS[name]}")


def warn_of_positions(restriction: Any, names: pd.Index) -> None:
    """A matrix that was written for linearmodels' order tests something else here."""
    labelled = isinstance(restriction, pd.DataFrame) and set(restriction) == set(names)
    if not labelled and np.asarray(restriction).dtype.kind in "biuf":
        warn(
            WarningText(
                "restriction-by-position",
                InputWarning,
                f"The restriction's columns were read by position, as {listing(names)}. "
                "linearmodels has the effect last. To be sure, give a formula, or a DataFrame with "
                "these columns.",
            )
        )
