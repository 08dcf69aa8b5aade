"""What a researcher would have run without MR-LATE, and the MR-LATE that was not chosen."""

from collections.abc import Callable

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Mask
from mrlate._warnings import OmissionWarning, WarningText, warn
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._linear import with_errors
from mrlate.inference._options import Options
from mrlate.inference._wild_draws import with_wild_tests
from mrlate.late._estimator import estimate, solve
from mrlate.late._stage import Sample, Stage, known_rows, rows_with_outcome
from mrlate.linear._iv import Equation, LinearSystem


def naive(design: Design, options: Options) -> dict[str, tuple[Estimate, int]]:
    """Each naive estimate, with its number of rows, under the fit's own covariance rule."""
    complete, both = _ols_and_iv(design, options, known_rows, "on the complete cases")
    everyone, nobs = _ols_and_iv(design, options, rows_with_outcome, "with unknown as untreated")
    return {
        "OLS, complete cases": (complete[0], both),
        "IV, complete cases": (complete[1], both),
        "IV, unknown as untreated": (everyone[1], nobs),
    }


def rival(stage: Stage, cov_estimator: CovarianceEstimator, adjust: bool) -> dict[str, Estimate]:
    """The adjusted effect if the fit is the paper's, and the reverse, where the two can differ."""
    design = stage.design
    if not (stage.sample.unknown and (stage.residualizer.rank or design.fixed_effects)):
        return {}
    effect = estimate(solve(stage, not adjust), cov_estimator, not adjust).effect[0]
    return {"MR-LATE, not adjusted" if adjust else "MR-LATE, adjusted": effect}


def _ols_and_iv(
    design: Design, options: Options, rows: Callable[[Design], Mask], name: str
) -> tuple[Estimate, int]:
    """The regressions of Y on Ta."""
    try:
        design = design.where(rows)
        equations = [Equation("y", "ta", instruments) for instruments in ("ta", "z")]
        system = LinearSystem(Stage(Sample(design)).residualized, equations)
        cov_estimator = CovarianceEstimator.on(design, options)
        found = with_errors(system, cov_estimator, design.absorbed_parameters)
        found = with_wild_tests(found, system, np.eye(2), cov_estimator)
    except MRLATEError as error:
        warn(
            WarningText(
                "no-alternative",
                OmissionWarning,
                f"The alternatives {name} cannot be estimated. {error}",
            )
        )
        return Estimate(np.full(2, np.nan)), 0
    return found, design.nobs
