"""The results of an estimator that fills in an unknown treatment."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from mrlate._warnings import WarningText
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import Scores
from mrlate.inference._directions import Directions, orthonormal
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.inference._reliability import about_the_errors
from mrlate.iv._augmented import AugmentedFit
from mrlate.iv._results import IVResults, alternatives_table
from mrlate.report import _tables
from mrlate.report._tables import Table


class AugmentedResults(IVResults):
    """A base class for the results of 2SLS on a treatment that was filled in."""

    _estimator_name: ClassVar[str]
    _fit: AugmentedFit

    def __init__(self, design: Design, fit: AugmentedFit, from_checks: list[WarningText]) -> None:
        about_errors = about_the_errors(fit.cov_estimator, fit.effect)
        super().__init__(design, fit, [*fit.warnings, *from_checks, *about_errors])

    @remembered
    def alternatives(self) -> pd.DataFrame:
        """The estimate beside the simpler ones that the summary shows.

        All use the fit's controls, effects, weights and clusters. After a bootstrap or a jackknife,
        the others' errors are analytic.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``std_error``, ``lower``, ``upper`` and ``nobs``. An estimate
            that its rows cannot give, as when each known row is alone in its group, is NaN.
        """
        return alternatives_table(
            {self._estimator_name: (self._estimate, self.nobs), **self._others}
        )

    @abstractmethod
    def _simpler_estimates(self, options: Options) -> dict[str, tuple[Estimate, int]]:
        """Each under its name, with its number of rows."""

    @cached_property
    def _others(self) -> dict[str, tuple[Estimate, int]]:
        return self._simpler_estimates(self._cov_estimator.without_resampling.options)

    def _effect_scores(self) -> Scores:
        first_stage, influence = self._residualized_instruments, self._fit.influence[:, None]
        fitted = first_stage.residualized.vector(z=self._fit.first_stages[0].values)
        direction = orthonormal(fitted[:, None], first_stage.residualized.gram)
        loadings = np.eye(first_stage.residualizer.rank + 2)[:, -1:]
        instrument = first_stage.combined(direction[first_stage.residualized.at["z"], 0])
        directions = Directions(
            first_stage.residualizer, lambda b: instrument(b)[:, None], loadings
        )
        return Scores(lambda block: influence[block.rows], directions)

    def _analytic_effect(self) -> Estimate:
        """The effect with errors from its influence values, whatever the fit's covariance."""
        return self._cov_estimator.analytic.estimate(
            self._estimate.values, n_params=self._n_params, influence=self._fit.influence[:, None]
        )

    def _estimates_and_first_stage(self) -> list[Table]:
        others = []
        for name, (estimate, _) in self._others.items():
            others += _tables.estimate_rows(tidy(estimate, [name]))
        effect = _tables.estimate_rows(self.tidy())
        estimates = _tables.estimates_table("", self._estimate.df, effect, others)
        return [estimates, self._first_stage_table(self._first_stages)]
