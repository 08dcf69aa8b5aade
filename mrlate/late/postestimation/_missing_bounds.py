"""Bounds on the LATE when the known answers are right, and only the unknown ones are in doubt.

If the instrument affects being known only through the treatment, and moves no one away from it,
the true first stage is at least that of Ta, and at least that of 1 − Tb.
"""

from dataclasses import replace

import pandas as pd

from mrlate._errors import InputError
from mrlate.base._findings import Bounds
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._filled import worst_case_assumptions
from mrlate.late._first_stage import LateFirstStage


def bounds(
    first_stage: LateFirstStage, cov_estimator: CovarianceEstimator, level: float, doubt: str
) -> Bounds:
    """The bounds by exclusion or, if a check gives a reason to ``doubt`` them, the worst case."""
    if not first_stage.data.has_every_outcome:
        raise InputError(
            'bounds() needs the outcome in every row. Refit without missing_outcome="keep".'
        )
    fillings = first_stage.filled_in
    right, valid = worst_case_assumptions(fillings.direction, bool(first_stage.design.judges))
    if doubt:
        assumptions = (
            right,
            valid,
            f"This is the worst case. The tighter bounds by exclusion may be false here: {doubt}.",
        )
    else:
        assumptions = (
            "The known answers are right.",
            valid,
            "The instrument is as good as random, with a mean linear in the controls and effects. "
            "It moves no one against that direction, and affects being known only through the "
            "treatment.",
        )
    least = fillings.least if doubt else fillings.by_exclusion
    effects = fillings.between(least, fillings.greatest, cov_estimator)
    found = effects.as_bounds(first_stage.design.treatment.names[0], level, assumptions)
    if doubt:
        return found
    worst_case = fillings.ends(fillings.least, fillings.greatest)
    rows = {found.name: effects.ends, "it in the worst case": worst_case}
    return replace(found, table=pd.DataFrame(rows, index=["lower", "upper"]).T)
