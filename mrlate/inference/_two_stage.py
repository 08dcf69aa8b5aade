"""2SLS of a design's outcome on one treatment, with the refusals that go with it."""

from itertools import compress

import numpy as np

from mrlate._typing import Floats
from mrlate._warnings import WarningText
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._linear import weak_instrument, with_errors
from mrlate.inference._wild_draws import with_wild_tests
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._residualize import Projection


class TwoStage:
    """The effect, the reduced form and the first stage, as one system in that order.

    Attributes
    ----------
    usable : array of bool
        Which of the design's instruments are in use. ``instruments`` names them.
    reduced_form, first_stage : slice
        Where their coefficients are in the system.
    warnings : list of str
        What was dropped as collinear.
    """

    def __init__(
        self, design: Design, treatment: Floats, projection: Projection | None = None
    ) -> None:
        outcome = design.outcome.values[:, 0]
        _rank.require_variation(outcome, "outcome", design.outcome.names[0])
        projection = projection or projection_of(design)
        self.design, self.projection = design, projection
        self.n_params = projection.rank + design.absorbed_parameters + 1
        _rank.require_rows(design.nobs, self.n_params)
        given = design.instruments.values
        columns = projection.of(y=outcome, t=treatment, z=given)
        if columns.spanned[0]:
            raise _rank.spanned(projection, outcome, "outcome", design.outcome.names[0])
        if columns.spanned[1]:
            raise _rank.spanned(projection, treatment, "treatment", design.treatment.names[0])
        self.usable, warnings = _rank.usable_instruments(columns, design)
        self.warnings = (
            _rank.collinearity_warnings("controls", design.controls, projection.kept) + warnings
        )
        self.instruments = tuple(compress(design.instruments.names, self.usable))
        if not self.usable.all():
            columns = projection.of(y=outcome, t=treatment, z=given[:, self.usable])
        equations = [Equation("y", "t", "z"), Equation(("y", "t"), "z", "z")]
        self.system, end = LinearSystem(columns, equations), 1 + len(self.instruments)
        self.reduced_form, self.first_stage = slice(1, end), slice(end, None)
        _rank.require_first_stage(
            self.system.values[:1], self.instruments, design.treatment.names[0]
        )

    def linear(self, cov_estimator: CovarianceEstimator) -> Estimate:
        """All coefficients, with their joint covariance."""
        return with_errors(self.system, cov_estimator, self.design.absorbed_parameters)

    def effect(self, linear: Estimate, cov_estimator: CovarianceEstimator) -> Estimate:
        """The first of them, with its wild test if that is the rule."""
        return with_wild_tests(
            linear[0], self.system, np.eye(len(linear.values))[:1], cov_estimator
        )

    def weak_instrument(
        self, linear: Estimate, cov_estimator: CovarianceEstimator, advice: str
    ) -> WarningText | None:
        """The warning, if the instruments count as weak."""
        classical = self.linear(cov_estimator.classical)
        return weak_instrument([linear[self.first_stage]], [classical[self.first_stage]], advice)


def projection_of(design: Design) -> Projection:
    """What takes a design's controls and effects out of other columns."""
    return Projection(design.controls.values, design.weights, design.fixed_effects)
