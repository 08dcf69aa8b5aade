"""The results of ValidatedIV."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, require_count, require_number
from mrlate._typing import Floats
from mrlate.base._findings import ConfidenceSet, HypothesisTest
from mrlate.base._influence import Influence
from mrlate.base._model_info import ModelInfo
from mrlate.base._removal import remembered
from mrlate.base._results import Results, tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Reference
from mrlate.inference._linear import f_statistic
from mrlate.inference._options import read_level
from mrlate.inference._two_stage import projection_of
from mrlate.report import _layout
from mrlate.report._description import Experiment
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, number, pvalue_text, share, with_error
from mrlate.validated import _alternatives, _anderson_rubin, _checks, _probabilities
from mrlate.validated._estimator import Corrected
from mrlate.validated._noise import planned_ratios
from mrlate.validated._validation import PROBABILITY, ValidationSample

_SHOWN_INSTRUMENTS = 4


@dataclass(frozen=True)
class ValidatedFit:
    """What one fit yields beside the effect.

    Attributes
    ----------
    moments : tuple
        What the Anderson-Rubin test rests on. With many instruments it is large, and as bare
        arrays it goes with the rows.
    influence, noise : array
        Each row's influence on the effect, and what its miss would move the effect by unweighted.
    """

    instruments: tuple[str, ...]
    reduced_form: Estimate
    first_stage: Estimate
    moments: tuple[Floats, Floats, float]
    n_checked: int
    influence: Floats
    noise: Floats


class ValidatedIVResults(Results):
    """The results of `ValidatedIV`. ``params`` holds the effect, under the treatment's name."""

    _title = "IV with a validated treatment"
    _design: Design
    _fit: ValidatedFit

    @classmethod
    def _of(cls, design: Design, cov_estimator: CovarianceEstimator) -> "ValidatedIVResults":
        validation = ValidationSample.of(design)
        _probabilities.require_plausible(validation)
        iv = Corrected(design, validation)
        cov_estimator = iv.bound(cov_estimator)
        linear = iv.linear(cov_estimator)
        effect = iv.effect(linear, cov_estimator)
        checks = (
            _checks.warnings(design, iv, linear, cov_estimator)
            if cov_estimator.options.checks
            else []
        )
        return cls(
            model=ModelInfo._of(design, design.treatment.names),
            estimate=effect,
            cov_estimator=cov_estimator,
            sample=design.sample,
            n_params=iv.n_params,
            warnings=[*design.warnings, *iv.warnings, *checks, *cov_estimator.warnings(effect)],
            design=design,
            fit=ValidatedFit(
                instruments=iv.instruments,
                reduced_form=linear[iv.reduced_form],
                first_stage=linear[iv.first_stage],
                moments=_anderson_rubin.moments(iv, linear),
                n_checked=int(validation.checked.sum()),
                influence=iv.influence,
                noise=iv.pulls * iv.misses,
            ),
        )

    @property
    def n_checked(self) -> int:
        """The number of rows in use whose treatment was checked."""
        return self._fit.n_checked

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each instrument's coefficient for the true treatment, with their ``f_stat``."""
        stage = self._fit.first_stage
        return tidy(stage, self._fit.instruments).assign(f_stat=f_statistic(stage))

    @property
    def reduced_form(self) -> pd.DataFrame:
        """Each instrument's coefficient for the outcome, in the layout of ``tidy()``."""
        return tidy(self._fit.reduced_form, self._fit.instruments)

    @property
    @remembered
    def error_rates(self) -> pd.DataFrame:
        """Each proxy's ``false positive`` and ``false negative`` rate, weighted by 1/π.

        The columns are ``estimate``, ``std_error`` and the number of ``checked`` rows behind it. A
        score from 0 to 1 counts as the chance of a flag, and any other score has no rates.
        """
        return _alternatives.error_rates(self._design, self._cov_estimator)

    @remembered
    def alternatives(self) -> pd.DataFrame:
        """The estimate beside IV on each proxy, and IV on the checked rows weighted by 1/π.

        All use the fit's controls, effects, weights and clusters. After a bootstrap or a jackknife,
        the others' errors are analytic.

        Returns
        -------
        DataFrame
            With columns ``estimate``, ``std_error``, ``lower``, ``upper`` and ``nobs``. An estimate
            that its rows cannot give, as when each checked row is alone in its group, is NaN.
        """
        fits = {"ValidatedIV": (self._estimate, self.nobs), **self._alone}
        rows = [tidy(fit, [name]).assign(nobs=nobs) for name, (fit, nobs) in fits.items()]
        return pd.concat(rows).drop(columns=["tstat", "pvalue"])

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
        design = self._design
        return _probabilities.checking_test(
            design, projection_of(design), ValidationSample.of(design)
        )

    def confidence_set(self, level: float = 0.95) -> ConfidenceSet:
        """The effect's ``conf_int()`` as a set, which after the wild bootstrap may have a gap.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        ConfidenceSet
        """
        self._require_errors("A confidence set")
        return ConfidenceSet(self._estimate.confidence_set(level := read_level(level)), level)

    def anderson_rubin_test(self, effect: float = 0.0) -> HypothesisTest:
        """Test a value of the effect, however weak the first stage and however few the checks.

        Parameters
        ----------
        effect : float, default 0
            The hypothesised effect.

        Returns
        -------
        HypothesisTest
        """
        reference, effect = self._reference(), require_number("effect", effect, -1e300, 1e300)
        stat = _anderson_rubin.statistic(self._moments, effect)
        pval, count = reference.pvalue(stat), reference.restrictions
        return HypothesisTest("Anderson-Rubin test", f"the effect is {effect:g}", stat, pval, count)

    def anderson_rubin_set(self, level: float = 0.95) -> ConfidenceSet:
        """The effects that `anderson_rubin_test` does not reject.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        ConfidenceSet
            Unbounded when the first stage is not significant. With several instruments it is empty
            when they disagree about the effect.
        """
        return self._anderson_rubin_set(read_level(level))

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
    def _anderson_rubin_set(self, level: float) -> ConfidenceSet:
        critical = self._reference().critical(level)
        pieces = _anderson_rubin.invert(self._moments, self._estimate.values[0], critical)
        return ConfidenceSet(pieces, level)

    @property
    def _moments(self) -> Estimate:
        values, covariance, df = self._fit.moments
        return Estimate(values, covariance, df=df)

    @remembered
    def _usual_plan(self) -> pd.DataFrame:
        multiples = np.minimum(self.n_checked * np.array([1, 2, 4, 8]), self.nobs)
        return self._plan(np.unique([*multiples, self.nobs]))

    def _plan(self, totals: np.ndarray) -> pd.DataFrame:
        fit, validation = self._fit, ValidationSample.of(self._design)
        analytic = self._cov_estimator.analytic.from_influence(
            self._estimate.values, fit.influence[:, None], self._n_params
        )
        ratios = planned_ratios(validation, fit.noise, fit.influence, analytic.cov.item(), totals)
        columns = {"share": totals / self.nobs, "std_error": ratios * self._estimate.std_errors}
        return pd.DataFrame({**columns, "ratio": ratios}, pd.Index(totals, name="checks"))

    def _reference(self) -> Reference:
        self._require_errors("The Anderson-Rubin test")
        cov_estimator, count, df = self._cov_estimator, len(self._fit.instruments), self._moments.df
        if cov_estimator.clusters:
            if count >= cov_estimator.fewest_clusters:
                raise InputError("The Anderson-Rubin test needs more clusters than instruments.")
            df = min(df, cov_estimator.hotelling(count).df)
        return cov_estimator.reference(count, df)._replace(df=df)

    def _influence(self) -> Influence:
        return Influence.on(self._design, self._fit.influence[:, None])

    @remembered
    def _experiment(self, level: float = 0.95) -> Experiment:
        estimate = self._fit.reduced_form
        table = tidy(estimate, self._fit.instruments, estimate.default_interval(level))
        return self._design.control_mean, table

    @cached_property
    def _alone(self) -> dict[str, tuple[Estimate, int]]:
        cov_estimator = self._cov_estimator
        rule = cov_estimator.analytic if cov_estimator.resamples else cov_estimator
        return _alternatives.alone(self._design, rule.options)

    def _facts(self) -> list[_layout.Fact]:
        probability = self._design.extras.get(PROBABILITY)
        probabilities = "the share checked"
        if probability is not None:
            probabilities = " to ".join(
                f"{end:.3g}" for end in np.unique([probability.min(), probability.max()])
            )
        if not np.isnan(pval := self.checking_test().pval):
            probabilities += f"; test of the checks: p-value {pvalue_text(pval)}"
        return [("Checked", share(self.n_checked, self.nobs)), ("Probability", probabilities)]

    def _comparison_facts(self) -> dict[str, str]:
        f_stat = decimals(f_statistic(self._fit.first_stage), 1)
        return {"Checked": f"{self.n_checked:,}", "First-stage F": f_stat}

    def _tables(self) -> list[Table]:
        others = pd.concat(tidy(fit, [name]) for name, (fit, _) in self._alone.items())
        shown = self.first_stage.head(_SHOWN_INSTRUMENTS)
        stages = [
            [name, *with_error(row.estimate, row.std_error), "" if i else decimals(row.f_stat)]
            for i, (name, row) in enumerate(shown.iterrows())
        ]
        rates = [
            [", ".join(name), *with_error(row.estimate, row.std_error), f"{row.checked:,.0f}"]
            for name, row in self.error_rates.iterrows()
        ]
        return [
            _layout.estimates_table("", self._estimate.df, self.tidy(), others),
            Table(["First stage", "Coefficient", "Std. err.", "F"], [stages]),
            Table(["Errors of the proxy", "Rate", "Std. err.", "Checked"], [rates]),
        ]

    def _remarks(self) -> list[str]:
        remarks = []
        if self.n_checked == self.nobs:
            remarks.append(
                "Every row counts as checked, so this is 2SLS and the proxy plays no part. If some "
                "were not checked, their treatment must be missing."
            )
        if self.cov_type != "none":
            with suppress(MRLATEError):  # There are too few clusters for it.
                found = self.anderson_rubin_set()
                remarks.append(f"The 95% Anderson-Rubin set is {found}.")
            if self.n_checked < self.nobs:
                plan = [number(error, error) for error in self.plan_checks()["std_error"]]
                twice = f"{plan[1]} with twice the checks, and " * (len(plan) > 2)
                remarks.append(
                    f"The standard error would be about {twice}{plan[-1]} with all "
                    "rows checked: see plan_checks()."
                )
        if len(self._fit.instruments) > _SHOWN_INSTRUMENTS:
            remarks.append(f"first_stage lists all {len(self._fit.instruments)} instruments.")
        return [*remarks, *super()._remarks()]
