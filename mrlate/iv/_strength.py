"""How strong the instruments are, and the warning if they are weak."""

import numpy as np

from mrlate._warnings import InferenceWarning, WarningText
from mrlate.inference._statistics import WEAK_F, f_statistic
from mrlate.inference._system import estimate_system
from mrlate.iv._estimator import IVFit
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._iv import LinearSystem

REPORT_THE_SET = "Report anderson_rubin_set(), which does not need a strong one."


def weak_instrument(first_stage: FirstStage, fit: IVFit, advice: str) -> WarningText | None:
    """The warning, if the first stages are weak as estimated, or under unadjusted errors.

    A robust F explodes when an instrument singles out a few rows, which it then fits exactly.
    """
    estimates, cov_estimator = fit.first_stages, fit.cov_estimator
    system = LinearSystem(first_stage.residualized, first_stage.equations)
    parts = [system[equation] for equation in first_stage.equations]
    classical = estimate_system(system, cov_estimator.classical, 1, parts)
    reported_f = np.min([f_statistic(estimate) for estimate in estimates])
    classical_f = np.min([f_statistic(estimate) for estimate in classical])
    if reported_f < WEAK_F:
        reason = f"is weak: a first-stage F is {reported_f:.1f}, below {WEAK_F:g}."
    elif classical_f < WEAK_F / 2:
        reason = (
            f"may be weak: a first-stage F is only {classical_f:.1f} with unadjusted errors, "
            "so the one reported may rest on a few rows."
        )
    elif np.isnan(reported_f) and np.isfinite(estimates[0].cov).all():
        text = "The first-stage F cannot be computed: there are too few clusters or draws."
        return WarningText("no-first-stage-f", InferenceWarning, text)
    else:
        return None
    text = f"The instrument {reason} {advice}"
    return WarningText("weak-instrument", InferenceWarning, text)
