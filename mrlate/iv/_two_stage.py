"""Two-stage least squares, with the reduced form and the first stages in the same system."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Floats
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._system import directions_of, estimate_coefficients, estimate_system
from mrlate.iv._data import IVBlock, IVData, rows_with_outcome
from mrlate.iv._estimator import IVEstimator, IVFit
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._iv import Equation, LinearSystem

REDUCED_FORM = Equation("y", "z", "z")
_MOST_TESTED = 100  # With more instruments, the least of their own df stands in.


@dataclass(frozen=True)
class TwoStageFit(IVFit):
    """The output of 2SLS.

    Attributes
    ----------
    reduced_form : Estimate
        The instruments' coefficients for the outcome.
    moments : tuple
        The reduced form and then the first stages, their joint covariance, and its degrees of
        freedom. With many instruments they are large, and as bare arrays they go with the rows.
    """

    reduced_form: Estimate
    moments: tuple[Floats, Floats, float]


class TwoStageLeastSquares(IVEstimator):
    """2SLS of a design's outcome on any number of endogenous regressors.

    Parameters
    ----------
    treatment : (nobs,) array, optional
        A constructed column, to use in the place of the design's treatment.
    """

    def __init__(self, data: IVData, treatment: Floats | None = None) -> None:
        labels = data.design.treatment.names
        data.require_varying_outcome()
        if treatment is None:
            endog = {f"d{j}": partial(_given, j) for j in range(len(labels))}
        else:
            endog = {"d0": partial(_constructed, treatment)}
        self.first_stage = first_stage = FirstStage(data, endog, labels)
        first_stage.require_outcome_left()
        structural = Equation("y", first_stage.endog, "z")
        equations = [structural, REDUCED_FORM, *first_stage.equations]
        self.system = LinearSystem(first_stage.residualized, equations)
        self.effect_combinations = self.system[structural]
        _rank.require_rows(data.design.nobs, self.n_params)
        _rank.require_first_stage(self.system.values, first_stage.instruments, " + ".join(labels))

    @classmethod
    def on(cls, design: Design) -> "TwoStageLeastSquares":
        """Solve it on a design whose treatment is known in every row."""
        return TwoStageLeastSquares(IVData(design))

    @property
    def constructor(self) -> Callable[[Design], IVEstimator]:
        """What solves 2SLS on another design."""
        return self.on

    def fit(self, cov_estimator: CovarianceEstimator) -> TwoStageFit:
        """Give the effect, the reduced form and the first stages their errors."""
        first_stage, system, design = self.first_stage, self.system, self.first_stage.design
        cov_estimator = self.bind(cov_estimator)
        reduced = np.vstack([system[each] for each in (REDUCED_FORM, *first_stage.equations)])
        parts = [self.effect_combinations, reduced]
        effect, moments = estimate_system(
            system, cov_estimator, design.absorbed_parameters, parts, wild=True
        )
        positions = np.arange(len(reduced)).reshape(-1, len(first_stage.instruments))
        reduced_form, *first_stages = (moments[each] for each in positions)
        return TwoStageFit(
            effect=effect,
            first_stages=tuple(first_stages),
            instruments=first_stage.instruments,
            cov_estimator=cov_estimator,
            n_params=self.n_params,
            warnings=(*design.warnings, *first_stage.warnings),
            reduced_form=reduced_form,
            moments=(
                moments.values,
                moments.cov,
                instruments_df(first_stage, moments, cov_estimator),
            ),
        )


def instruments_df(
    first_stage: FirstStage, moments: Estimate, cov_estimator: CovarianceEstimator
) -> float:
    """The degrees of freedom for a joint test of the instruments, whose coefficients are given."""
    if not (cov_estimator.is_small_sample and 1 < len(first_stage.instruments) <= _MOST_TESTED):
        return moments.df
    system = LinearSystem(first_stage.residualized, [REDUCED_FORM])
    return cov_estimator.joint_df(directions_of(system, system[REDUCED_FORM]))


def iv_where_known(design: Design, treatment: Floats, options: Options) -> tuple[Estimate, int]:
    """2SLS on the rows where a treatment (nobs,) is known, and their number; else NaN and 0."""
    try:
        known = design.resampled(~np.isnan(treatment))
        kept = known.sample.used[design.sample.used]
        estimator = TwoStageLeastSquares(IVData(known), treatment[kept])
        return estimator.fit(CovarianceEstimator.on(known, options)).effect, known.nobs
    except MRLATEError:
        return Estimate(np.full(1, np.nan)), 0


def reduced_form_of(
    first_stage: FirstStage, cov_estimator: CovarianceEstimator
) -> tuple[Estimate, Sequence[str]]:
    """The instruments' coefficients for the outcome on all rows that have one, and their names."""
    if not first_stage.data.has_every_outcome:
        design = first_stage.design.where(rows_with_outcome)
        first_stage = FirstStage(IVData(design), {}, ())
        cov_estimator = CovarianceEstimator.on(design, cov_estimator.options)
    system = LinearSystem(first_stage.residualized, [REDUCED_FORM])
    n_absorbed = first_stage.design.absorbed_parameters
    estimate = estimate_coefficients(system, cov_estimator, n_absorbed, wild=True)
    return estimate, first_stage.instruments


def _given(number: int, block: IVBlock) -> Floats:
    return block.treatment[:, number]


def _constructed(treatment: Floats, block: IVBlock) -> Floats:
    return treatment[block.rows]
