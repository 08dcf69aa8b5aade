"""IV results that also have the structural equation: its controls, residuals and predictions.

None of those is computed until it is asked for.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, require_flag
from mrlate._stored._state import attributes
from mrlate._typing import Floats
from mrlate.base._findings import HypothesisTest
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._frame import Frame
from mrlate.data._scope import caller_scope
from mrlate.inference._estimate import Estimate
from mrlate.iv import _exogeneity, _migrating, _prediction
from mrlate.iv._estimator import IVEstimator
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._results import IVResults
from mrlate.iv._structural import REPAIRED, Coefficients, RSquared, StructuralEquation
from mrlate.iv._two_stage import reduced_form_of
from mrlate.report import _layout
from mrlate.report._formats import Table

_SHOWN_CONTROLS = 8
_SHOWN_IF_ASKED_FOR = 40  # By fit(controls=True).


class StructuralResults(IVResults):
    """What a program written for linearmodels' ``IV2SLS`` asks of its results.

    The controls, residuals and fitted values come from the regression of Y − D·β̂ on the controls
    and fixed effects, over the rows whose treatment is known. With nothing unknown, that is 2SLS.
    """

    _absent_members: ClassVar[dict[str, str]] = {}  # Other libraries' names, with what to use.

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in self._absent_members:
                reason = self._absent_members[name]
                raise AttributeError(f"{type(self).__name__} has no {name!r}. {reason}")
            # Python also comes here when a property fails. Asking again raises the real error.
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        scanned = self._answers is None and not self._design.in_memory
        return attributes(self.remove_data() if scanned else self)

    @property
    @remembered
    def controls(self) -> pd.DataFrame:
        """The controls' coefficients, in the layout of ``tidy()``. Their errors include ρ̂'s.

        With unknown rows they only describe the known ones. After a bootstrap or a jackknife the
        errors are analytic, unless the fit had ``controls=True``.
        """
        n_effects = len(self._fit.effect.values)
        estimate, names = self._coefficients
        return tidy(estimate, [*self._names[:n_effects], *names])[n_effects:]

    @property
    def resids(self) -> pd.Series:
        """The residuals on the rows in use; NaN where the treatment is unknown."""
        index = self._sample.index[self._sample.used]
        return pd.Series(self._residuals, index, name="residual", copy=True)

    @property
    def fitted_values(self) -> pd.DataFrame:
        """The outcome less `resids`, with any absorbed effects in it, as a frame of one column."""
        return (self._design.outcome.values[:, 0] - self.resids).to_frame("fitted_values")

    @property
    @remembered
    def rsquared(self) -> float:
        """R² on the known rows, with any absorbed effects in it. As in 2SLS, it can be negative."""
        return float(self._rsquared.plain)

    @property
    @remembered
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of parameters."""
        return float(self._rsquared.adjusted)

    def wu_hausman(self, variables: Any = None) -> HypothesisTest:
        """Test whether OLS on the known rows equals the estimate, under the fit's covariance.

        Parameters
        ----------
        variables : str or list of str, optional
            As in linearmodels. It can only name the treatment.

        Returns
        -------
        HypothesisTest
            With both estimates in ``table``.
        """
        self._require_errors("The Wu-Hausman test")
        if variables is not None and np.ravel(variables).tolist() != [self._names[0]]:
            raise InputError(f"Only {self._names[0]!r} is endogenous. Leave variables= out.")
        labels = ["OLS, complete cases", self._title]
        return _exogeneity.wu_hausman(self._structural_equation(), self._cov_estimator, labels)

    def predict(
        self,
        exog: Any = None,
        endog: Any = None,
        *,
        data: Any = None,
        fitted: bool = True,
        idiosyncratic: bool = False,
        missing: bool = False,
    ) -> pd.DataFrame:
        """The outcome that the controls, the effects and the treatment predict.

        Parameters
        ----------
        exog, endog : DataFrame, Series or array, optional
            New rows, for a model that was built from arrays.
        data : DataFrame, optional
            New rows, coded as the sample was. An unseen level is an error.
        fitted, idiosyncratic : bool, default True and False
            Without new rows, whether to return `fitted_values` and `resids`.
        missing : bool, default False
            Whether rows that lack a control or an effect, or that the fit dropped, stay as NaN.

        Returns
        -------
        DataFrame
            For new rows, with the column ``predictions``. It is NaN where treatment is unknown.
        """
        fitted, missing = require_flag("fitted", fitted), require_flag("missing", missing)
        idiosyncratic = require_flag("idiosyncratic", idiosyncratic)
        has_arrays = exog is not None or endog is not None
        if data is None and not has_arrays:
            if not (fitted or idiosyncratic):
                raise InputError("Ask for fitted=True, idiosyncratic=True or both.")
            table = self.fitted_values.assign(residual=self.resids.array)
            table = table.loc[:, [fitted, idiosyncratic]]
            index, rows = self._sample.index, self._sample.used
        elif idiosyncratic or not fitted or (data is not None and has_arrays):
            raise InputError(
                "New rows have only predictions. Give data=, or exog and endog, alone."
            )
        else:
            frame = _prediction.as_frame(self._design, exog, endog) if has_arrays else Frame(data)
            equation = self._structural_equation()
            values, rows = _prediction.predictions(equation, frame, caller_scope())
            table, index = pd.DataFrame({"predictions": values}, frame.index[rows]), frame.index
        if not missing:
            return table
        return table.set_axis(np.flatnonzero(rows)).reindex(range(len(rows))).set_axis(index.copy())

    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: Any = None
    ) -> HypothesisTest:
        test = super().wald_test(restriction, value, formula=formula)
        if self._controls_are_params:
            _migrating.warn_of_positions(restriction, self._names)
        return test

    @property
    @abstractmethod
    def _estimator(self) -> IVEstimator:
        """The solved estimator, from which the members that need rows are computed."""

    @property
    def _residualized_instruments(self) -> FirstStage:
        return self._estimator.first_stage

    @property
    def _controls_are_params(self) -> bool:
        return self._cov_estimator.options.controls

    def _about_params(self) -> str:
        return _migrating.ORDER if self._controls_are_params else _migrating.CONTROLS

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        with self._estimator.first_stage.rows.caching():
            return super()._summary_parts()

    def _structural_equation(self) -> StructuralEquation:
        return StructuralEquation(self._estimator)

    @cached_property
    def _coefficients(self) -> Coefficients:
        if self._controls_are_params:
            return Coefficients(self._estimate, [*self._names[len(self._fit.effect.values) :]])
        cov_estimator = self._cov_estimator.without_resampling
        return self._structural_equation().coefficients(self._fit.effect, cov_estimator)

    @cached_property
    def _residuals(self) -> Floats:
        return self._structural_equation().residuals()

    @cached_property
    def _rsquared(self) -> RSquared:
        return self._structural_equation().rsquared()

    @cached_property
    def _reduced_form(self) -> tuple[Estimate, Sequence[str]]:
        return reduced_form_of(self._estimator.first_stage, self._cov_estimator)

    def _influence_values(self) -> Floats:
        return self._estimator.influence().stacked()

    def _plotted(self) -> list[str]:
        return super()._plotted()[: len(self._fit.effect.values)]

    @cached_property
    def _controls_part(self) -> tuple[list[Table], list[str]]:
        """The summary's table of the controls, and what it says of them."""
        asked_for = self._controls_are_params
        if not (self._design.controls or self._design.modifiers or asked_for):
            return [], []
        try:
            estimate, names = self._coefficients
        except MRLATEError as error:
            return [], [f"The controls' coefficients cannot be estimated. {error}"]
        if not names:
            return [], []
        remarks, most = [], _SHOWN_IF_ASKED_FOR if asked_for else _SHOWN_CONTROLS
        if self._estimator.n_unknown:
            remarks.append("The controls' coefficients only describe the rows of known treatment.")
        if self._cov_estimator.resamples and not asked_for:
            remarks.append("The controls' errors are analytic; fit(controls=True) draws them.")
        if self.cov_type == "wild":
            remarks.append("The controls' tests are clustered, and not wild.")
        if estimate.repaired and not asked_for:
            remarks.append(str(REPAIRED))
        if len(names) > most:
            remarks.append(f"controls lists all {len(names):,} coefficients.")
        rows = _layout.estimate_rows(self.controls)[:most]
        return [_layout.estimates_table("Controls", estimate.df, rows)], remarks
