"""What a researcher would have run without MR-LATE, and the MR-LATE that was not chosen."""

from collections.abc import Callable

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Mask
from mrlate._warnings import OmissionWarning, WarningText, warn
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._binary import BinaryData, known_rows
from mrlate.iv._data import rows_with_outcome
from mrlate.late._estimator import LateEstimator
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._iv import Equation, LinearSystem


def naive(design: Design, options: Options) -> dict[str, tuple[Estimate, int]]:
    """Each naive estimate, with its number of rows, under the fit's own kind of covariance."""
    complete, n_complete = _ols_and_iv(design, options, known_rows, "on the complete cases")
    everyone, nobs = _ols_and_iv(design, options, rows_with_outcome, "with unknown as untreated")
    return {
        "OLS, complete cases": (complete[0], n_complete),
        "IV, complete cases": (complete[1], n_complete),
        "IV, unknown as untreated": (everyone[1], nobs),
    }


def other_mrlate(
    estimator: LateEstimator, cov_estimator: CovarianceEstimator
) -> dict[str, Estimate]:
    """The adjusted effect if the fit is the paper's, and the reverse, where the two can differ."""
    if not (estimator.n_unknown and estimator.first_stage.has_controls):
        return {}
    name = "MR-LATE, not adjusted" if estimator.adjust else "MR-LATE, adjusted"
    return {name: estimator.other_effect(cov_estimator)}


def _ols_and_iv(
    design: Design, options: Options, rows: Callable[[Design], Mask], name: str
) -> tuple[Estimate, int]:
    """The regressions of Y on Ta, and their number of rows."""
    try:
        design = design.where(rows)
        equations = [Equation("y", "ta", "ta"), Equation("y", "ta", "z")]
        system = LinearSystem(LateFirstStage(BinaryData(design)).residualized, equations)
        cov_estimator = CovarianceEstimator.on(design, options)
        both = estimate_coefficients(system, cov_estimator, design.absorbed_parameters, wild=True)
    except MRLATEError as error:
        text = f"The alternatives {name} cannot be estimated. {error}"
        warn(WarningText("no-alternative", OmissionWarning, text))
        return Estimate(np.full(2, np.nan)), 0
    return both, design.nobs
