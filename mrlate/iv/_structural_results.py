"""IV results that also have the structural equation: its controls, residuals and predictions.

None of those is computed until it is asked for.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing, require_flag
from mrlate._stored._state import attributes
from mrlate._typing import Floats
from mrlate.base._findings import HypothesisTest
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._frame import Frame
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import Scores
from mrlate.iv import _exogeneity
from mrlate.iv._first_stage import FirstStage
from mrlate.iv._linearmodels import Peer, named_regressors
from mrlate.iv._prediction import Predictor, as_frame, is_new_data
from mrlate.iv._results import IVResults
from mrlate.iv._structural import Coefficients, RSquared, StructuralEquation
from mrlate.iv._two_stage import IVEstimator


class StructuralResults(IVResults):
    """What a program written for linearmodels' ``IV2SLS`` asks of its results.

    The controls, residuals and fitted values come from the regression of Y − D·β̂ on the controls
    and fixed effects, over the rows whose treatment is known. With nothing unknown, that is 2SLS.
    """

    _estimator_name: ClassVar[str]
    _has_binary_treatment: ClassVar[bool] = True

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
        estimate, names = self._coefficients
        effects = [self._labels[position] for position in self._effect_positions]
        names = [*effects, *names]
        return tidy(self._without_noise(estimate, names), names).iloc[len(effects) :]

    @property
    def resids(self) -> pd.Series:
        """The residuals on the rows in use; NaN where the treatment is unknown."""
        index = self._sample.index[self._sample.used]
        return pd.Series(self._residuals, index, name="residual", copy=True)

    @property
    def fitted_values(self) -> pd.DataFrame:
        """The outcome less `resids`, with any absorbed effects in it, as a frame of one column."""
        return (self._design.outcome.values[:, 0] - self.resids).to_frame("fitted_values")

    resid = resids

    @property
    def fittedvalues(self) -> pd.Series:
        """`fitted_values` as a Series, under statsmodels' name. ``resid`` is `resids`."""
        return self.fitted_values["fitted_values"]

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
        self._require_instruments()
        endog = self._plotted()[: self._n_endog]
        if variables is not None and sorted(np.ravel(variables).tolist()) != sorted(endog):
            raise InputError(
                f"The test is of {listing(endog)}, as endogenous. Leave variables= out."
            )
        labels = ["OLS, complete cases", self._estimator_name]
        return _exogeneity.by_contrast(
            self._structural_equation(), self._fit.effect, self._cov_estimator, labels
        )

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each instrument's coefficient in the first stage, with that stage's ``f_stat``.

        The F statistic is the Wald statistic, under the fit's covariance, per instrument. Several
        first stages, such as MR-LATE's ``treated`` and ``untreated``, are indexed by equation too.

        The frame also has linearmodels' ``diagnostics``, ``individual``, ``summary``,
        ``cragg_donald``, ``kleibergen_paap``, ``cragg_donald_f`` and ``kleibergen_paap_f``, on the
        terms of `wooldridge_regression`.
        """
        table = super().first_stage
        table._peer = lambda: self._peer.results.first_stage
        return table

    @property
    def wooldridge_regression(self) -> Any:
        """Wooldridge's regression test of exogeneity, from linearmodels, as it has it.

        Like its other members, it is refused with absorbed effects or unknown treatments. It has
        the fit's covariance or, for the default errors, the robust or clustered one, debiased.
        """
        return self._peer.results.wooldridge_regression

    @property
    def wooldridge_score(self) -> Any:
        """Wooldridge's score test of exogeneity, from linearmodels. It ignores clusters."""
        return self._peer.results.wooldridge_score

    @property
    def wooldridge_overid(self) -> Any:
        """Wooldridge's score test of overidentification, from linearmodels. It ignores clusters."""
        return self._peer.results.wooldridge_overid

    @property
    def basmann(self) -> Any:
        """Basmann's test of overidentification, from linearmodels. It assumes homoskedasticity."""
        return self._peer.results.basmann

    @property
    def basmann_f(self) -> Any:
        """Basmann's F test of overidentification, from linearmodels, under homoskedasticity."""
        return self._peer.results.basmann_f

    @property
    def anderson_rubin(self) -> Any:
        """Anderson and Rubin's test of overidentification, from linearmodels.

        It assumes homoskedasticity. For their test of the effect, see `anderson_rubin_test`.
        """
        return self._peer.results.anderson_rubin

    def durbin(self, variables: Any = None) -> Any:
        """Durbin's test of exogeneity, from linearmodels. It assumes homoskedasticity.

        Parameters
        ----------
        variables : str or list of str, optional
            The endogenous regressors to test; by default, all.

        Returns
        -------
        linearmodels' WaldTestStatistic
        """
        peer = self._peer
        return peer.results.durbin(named_regressors(variables, peer.endog_names))

    def c_stat(self, variables: Any = None) -> Any:
        """The C test of exogeneity, from linearmodels' ``IVGMM`` under the fit's covariance.

        Parameters
        ----------
        variables : str or list of str, optional
            The endogenous regressors to test; by default, all.

        Returns
        -------
        linearmodels' WaldTestStatistic
        """
        peer = self._peer
        return peer.c_stat(named_regressors(variables, peer.endog_names))

    @cached_property
    def _peer(self) -> Peer:
        self._require_instruments()
        return Peer(self._estimator, self._cov_estimator, self._has_binary_treatment)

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
            New rows, coded as the sample was. An unseen level of a category is an error.
        fitted, idiosyncratic : bool, default True and False
            Without new rows, whether to return `fitted_values` and `resids`.
        missing : bool, default False
            Whether rows that lack a control or an effect, or that the fit dropped, stay as NaN.

        Returns
        -------
        DataFrame
            For new rows, with the column ``predictions``. It is NaN where treatment is unknown,
            or where no row in use, of known treatment, has that level of a category or an effect.
        """
        fitted, missing = require_flag("fitted", fitted), require_flag("missing", missing)
        idiosyncratic = require_flag("idiosyncratic", idiosyncratic)
        if data is None and endog is None and is_new_data(self._design, exog):
            exog, data = None, exog  # As statsmodels takes it.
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
            frame = as_frame(self._design, exog, endog) if has_arrays else Frame(data)
            values, rows = self._predictor.on(frame, caller_scope())
            table, index = pd.DataFrame({"predictions": values}, frame.index[rows]), frame.index
        if not missing:
            return table
        return table.set_axis(np.flatnonzero(rows)).reindex(range(len(rows))).set_axis(index.copy())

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
        if self._controls_are_params:
            return "The effect comes first in params, and the controls after it."
        return "The controls are in results.controls, and in params after fit(controls=True)."

    @property
    def _effect_positions(self) -> list[int]:
        """Where the endogenous regressors' coefficients are in ``params``."""
        return [*range(len(self._fit.effect.values))]

    def _structural_equation(self) -> StructuralEquation:
        return StructuralEquation(self._estimator)

    @cached_property
    def _coefficients(self) -> Coefficients:
        if self._controls_are_params:
            order, n_effects = self._effect_first, len(self._effect_positions)
            estimate = self._estimate[order] if any(order[:1]) else self._estimate
            return Coefficients(estimate, [*self._names[order[n_effects:]]])
        cov_estimator = self._cov_estimator.without_resampling
        equation = self._structural_equation()
        coefficients = equation.coefficients(self._fit.effect, cov_estimator)
        if self._cov_estimator.options.textbook_rules:
            return coefficients
        return coefficients.without(equation.unidentified())

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._structural_equation())

    @cached_property
    def _residuals(self) -> Floats:
        return self._structural_equation().residuals()

    @cached_property
    def _rsquared(self) -> RSquared:
        return self._structural_equation().rsquared()

    def _effect_scores(self) -> Scores:
        return Scores(self._estimator.influence().of_block, self._estimator.directions())

    def _scores(self) -> Scores | None:
        if not self._controls_are_params:
            return self._effect_scores()
        if self._estimator.n_unknown:  # The effect and the controls have different rows.
            return None
        scores = self._structural_equation().scores()
        return scores.combined(np.eye(len(self._names))[:, self._effect_first])

    @property
    def _effect_first(self) -> list[int]:
        """The positions in ``params`` of the effect, and then of the others."""
        first = self._effect_positions
        return first + [number for number in range(len(self._names)) if number not in first]

    def _plotted(self) -> list[str]:
        return [self._model.exog_names[position] for position in self._effect_positions]
