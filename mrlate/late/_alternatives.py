"""What a researcher would have run without MR-LATE."""

import numpy as np

from mrlate._errors import MRLATEError, warn
from mrlate._typing import Mask
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._linear import Equation
from mrlate.inference._options import Options
from mrlate.late._equations import Workspace, indicators


def alternatives(design: Design, options: Options) -> dict[str, tuple[Estimate, int]]:
    """Each naive estimate, with its number of rows, under the fit's own covariance rule."""
    treated, untreated = indicators(design)
    complete, both = _naive(design, options, treated != untreated, "on the complete cases")
    everyone, nobs = _naive(design, options, None, "with unknown as untreated")
    return {
        "OLS, complete cases": (complete[0], both),
        "IV, complete cases": (complete[1], both),
        "IV, unknown as untreated": (everyone[1], nobs),
    }


def _naive(design: Design, options: Options, rows: Mask | None, name: str) -> tuple[Estimate, int]:
    """OLS and IV of Y on Ta."""
    try:
        design = design if rows is None else design.resampled(rows)
        space = Workspace.of(design, design.outcome.values)
        equations = [Equation(space.extra[0], [0], instruments) for instruments in ([0], space.z)]
        inference = Inference.on(design, options)
        estimate = space.estimate(equations, inference)
    except MRLATEError as error:
        warn(f"The alternatives {name} cannot be estimated. {error}")
        return Estimate(np.full(2, np.nan)), 0
    return estimate, design.nobs
