"""The members of MR-LATE's results that a program written for IV2SLS, or a paper, asks for next.

None of them is computed until it is asked for.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import FormulaError, InputError, MRLATEError, require_flag
from mrlate._stored._state import attributes
from mrlate._typing import Floats
from mrlate._warnings import WarningText
from mrlate.base._findings import HypothesisTest
from mrlate.base._influence import Influence
from mrlate.base._removal import remembered
from mrlate.base._results import Results, tidy
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._scope import caller_scope
from mrlate.inference._estimate import Estimate
from mrlate.late import _classical, _describing, _migrating, _prediction
from mrlate.late._equations import Equations
from mrlate.late._estimator import LateFit, solve
from mrlate.late._regression import REPAIRED, Goodness, Regression
from mrlate.late._stage import STATES, Sample, Stage
from mrlate.report import _layout
from mrlate.report._description import Experiment
from mrlate.report._formats import Table

_SHOWN_CONTROLS = 8  # Unless fit(controls=True) asked for them.


class AsIV(Results):
    """What `MRLATEResults` shares with the results of linearmodels' ``IV2SLS``, and its tables.

    The controls, residuals and fitted values come from the regression of Y − ρ̂·Ta on the controls
    and effects, over the rows whose treatment is known. With nothing unknown, that is 2SLS.
    """

    _design: Design
    _fit: LateFit

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            reason = _migrating.MEMBERS.get(name, "")
            raise AttributeError(f"{type(self).__name__} has no {name!r}. {reason}".rstrip())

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
        if self._cov_estimator.options.controls:
            return tidy(self._estimate, self._names)[self._width :]
        estimate, names = self._outcome_equation
        return tidy(estimate, [*self._names, *names])[self._width :]

    @property
    @remembered
    def reduced_form(self) -> pd.DataFrame:
        """The instruments' coefficients for the outcome on all rows, as in ``tidy()``."""
        return tidy(*self._reduced_form)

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
        return float(self._goodness.plain)

    @property
    @remembered
    def rsquared_adj(self) -> float:
        """R² adjusted for the number of parameters."""
        return float(self._goodness.adjusted)

    @property
    def sargan(self) -> HypothesisTest:
        """The test that several instruments find the same effect, under the fit's covariance.

        It is the least Anderson-Rubin statistic. Where it does not apply, as with one instrument,
        ``pval`` is NaN and ``advice`` says why.
        """
        return self._overidentification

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
        return _classical.wu_hausman(self._regression(), self._cov_estimator, self._fit.adjust)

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
        flags = {"fitted": fitted, "idiosyncratic": idiosyncratic, "missing": missing}
        fitted, idiosyncratic, missing = (require_flag(*flag) for flag in flags.items())
        if exog is None and endog is None and data is None:
            if not (fitted or idiosyncratic):
                raise InputError("Ask for fitted=True, idiosyncratic=True or both.")
            table = self.fitted_values.assign(residual=self.resids.array)
            table = table.loc[:, [fitted, idiosyncratic]]
            index, rows = self._sample.index, self._sample.used
        elif idiosyncratic or not fitted or not (data is None or (exog is None and endog is None)):
            raise InputError(
                "New rows have only predictions. Give data=, or exog and endog, alone."
            )
        else:
            frame = _prediction.as_frame(self._design, exog, endog) if data is None else Frame(data)
            values, rows = _prediction.predictions(self._regression(), frame, caller_scope())
            table, index = pd.DataFrame({"predictions": values}, frame.index[rows]), frame.index
        if not missing:
            return table
        return table.set_axis(np.flatnonzero(rows)).reindex(range(len(rows))).set_axis(index.copy())

    def compliers(self, covariates: Any = None) -> pd.DataFrame:
        """The covariates' means among compliers, beside everyone's.

        Parameters
        ----------
        covariates : DataFrame or Series, optional
            Numbers on the rows of the model's data, matched as weights are. By default, the
            controls. They should be settled before the instrument is.

        Returns
        -------
        DataFrame
            A row for each covariate. ``treated_compliers`` and ``untreated_compliers`` are its
            means among the compliers known to be so, each with its error. ``pvalue`` tests that
            the two are equal, and ``differ`` marks those below 0.05. Like them, ``everyone``
            weights each stratum by the instrument's variance in it.
        """
        return _describing.compliers(self._stage(), self._cov_estimator, covariates)

    def missingness(self) -> pd.DataFrame:
        """The rows that are treated, untreated and unknown, in each arm of the instrument.

        Returns
        -------
        DataFrame
            Indexed by the instruments' values, with ``treated``, ``untreated``, ``unknown``,
            ``both`` if any row is, ``rows`` and ``share_unknown``. The counts are not weighted.
            An instrument with over ten values is cut into quarters, or several into halves.
        """
        return _describing.missingness(self._design)

    def wald_test(
        self, restriction: Any = None, value: Any = None, *, formula: Any = None
    ) -> HypothesisTest:
        try:
            test = super().wald_test(restriction, value, formula=formula)
        except InputError as error:
            if isinstance(error, FormulaError) or "one column for each" in str(error):
                raise type(error)(f"{error} {self._hint}") from None
            raise
        if self._cov_estimator.options.controls:
            _migrating.doubt_positions(restriction, self._names)
        return test

    @property
    def _width(self) -> int:
        """How many of ``params`` are the effect and its slopes."""
        return len(self._fit.effect.values)

    @property
    def _hint(self) -> str:
        return _migrating.ORDER if self._cov_estimator.options.controls else _migrating.CONTROLS

    def _labelled(self, table: Any) -> Any:
        return (
            table
            if self._cov_estimator.options.controls
            else _migrating.with_hint(table, self._hint)
        )

    def _stage(self) -> Stage:
        return Stage(Sample(self._design))

    def _regression(self) -> Regression:
        return Regression(solve(self._stage(), self._fit.adjust))

    @cached_property
    def _outcome_equation(self) -> tuple[Estimate, list[str]]:
        regression, rule = self._regression(), self._cov_estimator
        rule = rule.analytic if rule.resamples else rule
        return regression.analytic(self._fit.effect, rule, self._n_params)

    @cached_property
    def _residuals(self) -> Floats:
        return self._regression().residuals

    @cached_property
    def _goodness(self) -> Goodness:
        return self._regression().goodness()

    @cached_property
    def _states(self) -> pd.Series:
        return pd.Series(Sample(self._design).states, STATES, dtype=int, name="rows")

    @cached_property
    def _reduced_form(self) -> tuple[Estimate, tuple[str, ...]]:
        return _classical.reduced_form(self._design, self._cov_estimator)

    @cached_property
    def _overidentification(self) -> HypothesisTest:
        return _classical.sargan(self._stage(), self._cov_estimator, self._fit.adjust)

    @remembered
    def _experiment(self, level: float = 0.95) -> Experiment:
        estimate, names = self._reduced_form
        table = tidy(estimate, names, estimate.default_interval(level))
        return self._design.control_mean, table

    def _influence(self) -> Influence:
        design, system = self._design, solve(self._stage(), self._fit.adjust)
        values = system.stage.rows.stacked(
            system.influence(system.treatment_effects[: self._width])
        )
        return Influence.on(design, values)

    def _plotted(self) -> list[str]:
        return super()._plotted()[: self._width]

    def _controls_part(self) -> tuple[list[Table], list[str]]:
        """The summary's table of the controls, and what it says of them."""
        if not (
            self._design.controls or self._design.modifiers or self._cov_estimator.options.controls
        ):
            return [], []
        try:
            table = self.controls
        except MRLATEError as error:
            return [], [f"The controls' coefficients cannot be estimated. {error}"]
        drawn = self._cov_estimator.options.controls
        df = self._estimate.df if drawn else self._outcome_equation[0].df
        remarks = []
        if self._states[["unknown", "both"]].any():
            remarks.append("The controls' coefficients only describe the rows of known treatment.")
        if self._cov_estimator.resamples and not drawn:
            remarks.append("The controls' errors are analytic; fit(controls=True) draws them.")
        if self.cov_type == "wild":
            remarks.append("The controls' tests are clustered, and not wild.")
        if not drawn and self._outcome_equation[0].repaired:
            remarks.append(REPAIRED)
        if len(table) > (most := 40 if drawn else _SHOWN_CONTROLS):
            remarks.append(f"controls lists all {len(table):,} coefficients.")
        shown = _layout.estimates_table("Controls", df, table.head(most))
        return ([shown], remarks) if len(table) else ([], [])


def with_controls(system: Equations, fit: LateFit) -> tuple[Estimate, list[str], list[WarningText]]:
    """The effect and then the controls, under the fit's own covariance; their names; and notes."""
    regression, cov_estimator = Regression(system), fit.cov_estimator
    if cov_estimator.resamples:
        estimate, names = regression.drawn(cov_estimator, fit.adjust)
        return estimate, names, cov_estimator.warnings(estimate)
    estimate, names = regression.analytic(fit.effect, cov_estimator, fit.n_params)
    return estimate, names, cov_estimator.warnings(fit.effect) + [REPAIRED] * estimate.repaired
