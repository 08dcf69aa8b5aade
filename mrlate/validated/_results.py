"""The results of ValidatedIV."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_count
from mrlate.base._findings import HypothesisTest
from mrlate.base._removal import remembered
from mrlate.data._proxies import on_treatment_scale
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import Options
from mrlate.iv._augmented import AugmentedResults, iv_on_subsample
from mrlate.iv._first_stage import IVData
from mrlate.iv._two_stage import iv_where_known
from mrlate.report._tables import Table, number, pvalue_text, share, with_error
from mrlate.validated import _checks
from mrlate.validated._estimator import (
    PROBABILITY,
    ValidatedFit,
    error_rates,
    planned_ratios,
    proxies,
    validation_sample,
)


class ValidatedIVResults(AugmentedResults):
    """The results of `ValidatedIV`. ``params`` holds the effect, under the treatment's name.

    ``alternatives()`` has IV on each proxy (NaN unless it runs from about 0 to 1), and IV on the
    checked rows weighted by 1/π. The Anderson-Rubin test and set hold however few the checks are.
    """

    _estimator_name = "ValidatedIV"
    _fit: ValidatedFit

    @property
    def n_checked(self) -> int:
        """The number of rows in use whose treatment was checked."""
        return self._fit.n_checked

    @property
    @remembered
    def error_rates(self) -> pd.DataFrame:
        """Each proxy's ``false positive`` and ``false negative`` rate, weighted by 1/π.

        The columns are ``estimate``, ``std_error`` and the number of ``checked`` rows behind it. A
        score from 0 to 1 counts as the chance of a flag, and any other score has no rates.
        """
        return error_rates(self._design, self._cov_estimator)

    @remembered
    def checking_test(self) -> HypothesisTest:
        """Test that nothing observed predicts being checked, beyond its probability.

        Returns
        -------
        HypothesisTest
            The largest z statistic over the proxies, the outcome, the instruments, their
            products, the controls, the weights and the absorbed groups. ``table`` has each, with
            Bonferroni's p-value.
        """
        return _checks.checking_test(IVData(self._design), validation_sample(self._design))

    def plan_checks(self, checks: Any = None) -> pd.DataFrame:
        """The standard error to expect from more checks, drawn as the present ones were.

        Parameters
        ----------
        checks : int or list of int, optional
            Total numbers of checked rows, from the present one up to ``nobs``. By default, the
            present number, then 2, 4 and 8 times as many, then all rows.

        Returns
        -------
        DataFrame
            Indexed by ``checks``, with their ``share`` of the rows, the ``std_error``, and its
            ``ratio`` to the present one.
        """
        self._require_errors("Planning the checks")
        if checks is None:
            return self._usual_plan()
        totals = [require_count("checks", each, self.n_checked) for each in np.ravel(checks)]
        if max(totals, default=np.inf) > self.nobs:
            raise InputError(f"checks must list totals of at most {self.nobs:,}, the rows in use.")
        return self._plan(np.array(totals))

    @remembered
    def _usual_plan(self) -> pd.DataFrame:
        multiples = np.minimum(self.n_checked * np.array([1, 2, 4, 8]), self.nobs)
        return self._plan(np.unique([*multiples, self.nobs]))

    def _plan(self, totals: np.ndarray) -> pd.DataFrame:
        fit, validation = self._fit, validation_sample(self._design)
        variance = self._analytic_effect().cov.item()
        ratios = planned_ratios(validation, fit.noise, fit.influence, variance, totals)
        columns = {"share": totals / self.nobs, "std_error": ratios * self._estimate.std_errors}
        return pd.DataFrame({**columns, "ratio": ratios}, pd.Index(totals, name="checks"))

    def _simpler_estimates(self, options: Options) -> dict[str, tuple[Estimate, int]]:
        design, found = self._design, {}
        for name, values in proxies(design).items():
            found[f"IV on {name}"] = iv_where_known(design, on_treatment_scale(values), options)
        checked = iv_on_subsample(design, validation_sample(design), options)
        return found | {"IV on the checked rows": checked}

    def _comparison_facts(self) -> dict[str, str]:
        return {"Checked": f"{self.n_checked:,}", **super()._comparison_facts()}

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        given, pval = self._design.extras.get(PROBABILITY), self.checking_test().pval
        probability = "the share checked"
        if given is not None:
            probability = " to ".join(f"{end:.3g}" for end in np.unique([given.min(), given.max()]))
        if not np.isnan(pval):
            probability += f"; test of the checks: p-value {pvalue_text(pval)}"
        facts = [("Checked", share(self.n_checked, self.nobs)), ("Probability", probability)]

        rows = [
            [", ".join(name), *with_error(row.estimate, row.std_error), f"{row.checked:,.0f}"]
            for name, row in self.error_rates.iterrows()
        ]
        errors = Table(["Errors of the proxy", "Rate", "Std. err.", "Checked"], [rows])

        findings, remarks = self._findings(with_set=True)
        if self.n_checked == self.nobs:
            remarks.append("Every row counts as checked, so this is 2SLS, without the proxy.")
        elif self._cov_estimator.has_errors:
            plan = [number(error, error) for error in self.plan_checks()["std_error"]]
            twice = f"{plan[1]} with twice the checks, " if len(plan) > 2 else ""
            remarks.append(f"plan_checks(): an error of {twice}{plan[-1]} with all rows checked.")
        tables = [*self._estimates_and_first_stage(), errors, *findings]
        return self._summary_of("IV with a validated treatment", facts, tables, remarks)
