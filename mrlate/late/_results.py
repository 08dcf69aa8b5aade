"""The results of MR-LATE, and the ways to probe them."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_count, require_flag, require_number
from mrlate._warnings import AssumptionWarning, WarningText, warn
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._model_info import ModelInfo
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, Reference
from mrlate.inference._linear import f_statistic
from mrlate.inference._options import read_level
from mrlate.late import (
    _alternatives,
    _anderson_rubin,
    _balance,
    _bias,
    _bounds,
    _checks,
    _estimator,
    _migrating,
    _response,
)
from mrlate.late._as_iv import AsIV, with_controls
from mrlate.late._specification import Specification
from mrlate.late._stage import SIDES
from mrlate.report import _layout
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, pvalue_text, share, with_error

_SHOWN_INSTRUMENTS = 4


class MRLATEResults(AsIV):
    """The results of `MRLATE`.

    ``params`` holds the effect, under the treatment's name, and then its slopes in any terms of
    ``interact=``; the effect is then the average over the sample's values of those terms. After
    ``fit(controls=True)`` the controls follow.
    """

    _title = "MR-LATE"

    @classmethod
    def _of(
        cls, design: Design, cov_estimator: CovarianceEstimator, adjust: bool
    ) -> "MRLATEResults":
        system = _estimator.prepare(design, adjust)
        fit = _estimator.estimate(system, cov_estimator, adjust)
        checks = _checks.warnings(system, fit) if cov_estimator.options.checks else []
        treatment = design.treatment.names[0]
        names = [treatment, *(f"{treatment}:{name}" for name in design.modifiers.names)]
        if cov_estimator.options.controls:
            estimate, controls, cautions = with_controls(system, fit)
        else:
            estimate, controls, cautions = fit.effect, [], fit.cov_estimator.warnings(fit.effect)
        return cls(
            model=ModelInfo._of(design, names + controls),
            estimate=estimate,
            cov_estimator=fit.cov_estimator,
            sample=design.sample,
            n_params=fit.n_params,
            warnings=[*checks, *fit.warnings, *cautions],
            design=design,
            fit=fit,
        )

    @property
    @remembered
    def counts(self) -> pd.Series:
        """How many rows are ``treated``, ``untreated``, ``unknown``, and marked as ``both``."""
        return self._states.copy()

    @property
    def equations(self) -> pd.DataFrame:
        """The coefficient on Tj in each equation, λa and λb, in the layout of ``tidy()``."""
        return tidy(self._fit.means, list(SIDES))

    @property
    def complier_means(self) -> pd.Series:
        """The compliers' mean outcome if ``treated`` and if ``untreated``."""
        return self.equations["estimate"].rename("complier_means")

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each instrument's coefficient in both first stages, with that stage's ``f_stat``.

        The F statistic is the Wald statistic, under the fit's covariance, per instrument.
        """
        stages = {
            side: tidy(stage, self._fit.instruments).assign(f_stat=f_statistic(stage))
            for side, stage in zip(SIDES, self._fit.first_stages, strict=True)
        }
        table = pd.concat(stages, names=["equation", "instrument"])
        return _migrating.with_hint(table, _migrating.FIRST_STAGE, rows=False)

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

    def alternatives(self) -> pd.DataFrame:
        """MR-LATE beside the estimates that ignore why treatment is missing.

        All use the fit's controls, effects, weights and covariance rule.

        Returns
        -------
        DataFrame
            One row each for MR-LATE, OLS and IV on the rows whose treatment is known, and IV with
            unknown taken as untreated: ``estimate``, ``std_error``, ``lower``, ``upper``, ``nobs``.
            With unknown rows and controls or effects, a last row has ``MR-LATE, adjusted`` or, if
            the fit is adjusted, ``MR-LATE, not adjusted``.
        """
        fits = {"MR-LATE": (self._estimate[0], self.nobs)}
        fits |= _alternatives.naive(self._design, self._cov_estimator.options)
        rival = _alternatives.rival(self._stage(), self._cov_estimator, self._fit.adjust)
        fits |= {name: (effect, self.nobs) for name, effect in rival.items()}
        rows = [tidy(fit, [name]).assign(nobs=nobs) for name, (fit, nobs) in fits.items()]
        return pd.concat(rows).drop(columns=["tstat", "pvalue"])

    def balance_test(self) -> HypothesisTest:
        """Test whether the two equations average over the same kind of compliers.

        MR-LATE is run with each control as the outcome, where the true effect is zero. It fails
        when the chance of being observed varies with a covariate. It cannot see absorbed effects.

        Returns
        -------
        HypothesisTest
            The joint Wald test, with each control's estimate in ``table`` and what to do in
            ``advice``. After ``interact=`` it tests the controls that were not interacted.
        """
        self._require_errors("The balance test")
        return _balance.balance_test(self._stage(), self._cov_estimator)

    @remembered
    def specification_test(self) -> HypothesisTest:
        """Test whether being known depends on the outcome's own error, which no covariate reveals.

        The instrument's effect on the outcome's distribution can be measured on all rows, and on
        the known ones. Under the model the two are proportional. Wrong marks can fail it too.

        Returns
        -------
        HypothesisTest
            A χ² test, robust or clustered as the fit is. Where it does not apply, ``pval`` is NaN
            and ``advice`` says why.
        """
        return self._second_opinions[1]

    def anderson_rubin_test(
        self, effect: float = 0.0, *, conservative: bool = False
    ) -> HypothesisTest:
        """Test a value of the effect, however weak the instrument.

        Parameters
        ----------
        effect : float, default 0
            The hypothesised effect.
        conservative : bool, default False
            Use twice the degrees of freedom, which is valid without further conditions.

        Returns
        -------
        HypothesisTest
        """
        test = self._robust_test()
        stat = test.statistic(require_number("effect", effect, -1e300, 1e300))
        reference = self._reference(test, conservative)
        pval, count = reference.pvalue(stat), reference.restrictions
        return HypothesisTest("Anderson-Rubin test", f"the effect is {effect:g}", stat, pval, count)

    def anderson_rubin_set(
        self, level: float = 0.95, *, conservative: bool = False
    ) -> ConfidenceSet:
        """The effects that `anderson_rubin_test` does not reject.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        conservative : bool, default False
            Use twice the degrees of freedom, which is valid without further conditions.

        Returns
        -------
        ConfidenceSet
            Unbounded when a first stage is not significant. With several instruments it is empty
            when they disagree about the effect.
        """
        level = read_level(level)
        test = self._robust_test()
        return ConfidenceSet(
            test.invert(self._reference(test, conservative).critical(level)), level
        )

    def bounds(
        self, level: float = 0.95, *, bins: int = _bounds.BINS, nondifferential: bool = False
    ) -> Bounds:
        """Bounds on the LATE that hold even if rows are marked wrongly.

        They need one binary instrument.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence interval, which covers the whole identified set.
        bins : int, default 3
            The number of quantile bins of the outcome. More can tighten the bounds, and add noise.
        nondifferential : bool, default False
            Also assume that misreporting is unrelated to the outcome, which puts the LATE
            between zero and the MR-LATE estimand (the paper's Corollary 3).

        Returns
        -------
        Bounds
            With ``lower``, ``upper``, ``confidence_set`` and ``assumptions``.
        """
        self._require_plain("bounds()")
        level, bins = read_level(level), require_count("bins", bins)
        nondifferential = require_flag("nondifferential", nondifferential)
        stage = self._stage()
        joint = _bounds.coefficients(stage, self._cov_estimator, bins)
        if _response.is_difference_in_differences(stage):
            warn(
                WarningText(
                    "bounds-need-trends",
                    AssumptionWarning,
                    "The instrument is a difference in differences, so the bounds may exclude the "
                    "effect: they need parallel trends in every cell of the outcome and the marks. "
                    "Report the instrument's effect on the outcome, which needs them in its mean "
                    "alone.",
                )
            )
        confidence = None
        if np.isfinite(joint.cov).all():
            ends = _bounds.confidence_interval(joint, self.nobs, level, nondifferential)
            confidence = ConfidenceSet._between(ends, level)
        return Bounds(
            f"the LATE of {self._names[0]}",
            *_bounds.identified_set(joint, nondifferential),
            _bounds.assumptions(self._design, nondifferential),
            confidence,
        )

    def sensitivity(
        self,
        *,
        p1a: Any = 0.9,
        p0a: Any = (0.0, 0.05, 0.1),
        p1b: Any = (0.0, 0.05, 0.1),
        p0b: Any = 0.9,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The true LATE, if the marks were wrong at assumed rates: MR-LATE over qa − qb.

        Parameters
        ----------
        p1a, p0a, p1b, p0b : float or list of float
            The rates among compliers, as in `asymptotic_bias`; ``p0a`` and ``p1b`` are the two
            kinds of wrong mark. They are taken as known, and as unrelated to the outcome and the
            covariates. Every combination gets a row.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            Indexed by the rates, with ``factor`` (qa − qb), ``estimate``, ``std_error``,
            ``lower`` and ``upper``.
        """
        factor = _bias.inflation(_bias.rate_grid(p1a=p1a, p0a=p0a, p1b=p1b, p0b=p0b))
        effect = self.tidy(level).iloc[0].drop(["tstat", "pvalue"])
        return pd.DataFrame({"factor": factor, **{k: v / factor for k, v in effect.items()}})

    def _robust_test(self) -> _anderson_rubin.AndersonRubin:
        self._require_errors("The Anderson-Rubin test")
        self._require_plain("The Anderson-Rubin test")
        reduced = _anderson_rubin.reduced_forms(
            self._stage(), self._cov_estimator, self._fit.adjust
        )
        return _anderson_rubin.AndersonRubin(reduced)

    def _reference(self, test: _anderson_rubin.AndersonRubin, conservative: bool) -> Reference:
        count = test.restrictions(require_flag("conservative", conservative))
        return self._cov_estimator.reference(count, test.df)

    @cached_property
    def _second_opinions(self) -> tuple[dict[str, Estimate], HypothesisTest]:
        """The other MR-LATE, with errors that need no draws, and the specification test."""
        stage, cov_estimator = self._stage(), self._cov_estimator
        rule = cov_estimator.analytic if cov_estimator.resamples else cov_estimator
        return _alternatives.rival(stage, rule, self._fit.adjust), Specification(
            stage, cov_estimator
        ).test()

    def _require_plain(self, what: str) -> None:
        if self._design.modifiers:
            raise InputError(
                f"{what} concerns one effect for all compliers, and is not available with "
                "interact=. Fit without it, or fit each value of the covariate separately."
            )

    def _facts(self) -> list[_layout.Fact]:
        counts = self.counts
        shown = counts if counts["both"] else counts.drop("both")
        labels = {"both": "Marked as both"}
        facts = [(labels.get(k, k.capitalize()), share(v, self.nobs)) for k, v in shown.items()]
        if self._fit.adjust:
            facts.append(("Adjusted", "for the controls and effects (adjust=True)"))
        if self._design.modifiers:
            facts.append(("Interacted", " + ".join(dict.fromkeys(self._design.modifiers.terms))))
        if counts["unknown"] + counts["both"]:
            test = self._second_opinions[1]
            outcome = f"chi2({test.df}) {decimals(test.stat)}, p-value {pvalue_text(test.pval)}"
            facts.append(("Specification", test.advice if np.isnan(test.pval) else outcome))
        return facts

    def _comparison_facts(self) -> dict[str, str]:
        weaker = np.min([f_statistic(stage) for stage in self._fit.first_stages])
        unknown = f"{self.counts['unknown']:,}"
        adjusted = {"Adjusted": "yes"} if self._fit.adjust else {}
        return {"Unknown treatment": unknown, "First-stage F": decimals(weaker, 1), **adjusted}

    def _tables(self) -> list[Table]:
        means = self.equations.rename(index=lambda side: f"Compliers, {side}")
        effects, stages = self.tidy()[: self._width], []
        if self.counts[["unknown", "both"]].any():
            rivals = (tidy(effect, [name]) for name, effect in self._second_opinions[0].items())
            effects = pd.concat([effects, *rivals])
        for side in SIDES:
            shown = self.first_stage.loc[side].head(_SHOWN_INSTRUMENTS)
            for position, (name, row) in enumerate(shown.iterrows()):
                cells = with_error(row.estimate, row.std_error)
                f_stat = "" if position else decimals(row.f_stat)
                stages.append([f"{side.capitalize()} on {name}", *cells, f_stat])
        return [
            _layout.estimates_table("", self._estimate.df, effects, means),
            Table(["First stage", "Coefficient", "Std. err.", "F"], [stages]),
            *self._controls_part()[0],
        ]

    def _remarks(self) -> list[str]:
        remarks = [
            f"The effect on {self._model.endog_names} is the compliers' mean outcome if treated, "
            "less that if untreated."
        ]
        if self._design.modifiers:
            remarks.append("All three are averages over the sample's interacted terms.")
        if self.counts[["unknown", "both"]].any() and self._second_opinions[0]:
            if not self._fit.adjust:
                remarks.append(
                    "The adjusted row is what adjust=True gives: prefer it if they differ."
                )
            if self._cov_estimator.resamples:
                remarks.append(
                    "The other MR-LATE's errors are analytic; alternatives() draws them."
                )
        if both := self._design.unknown_dropped:
            remarks.append(
                f"{both:,} of the rows without an outcome lack the treatment too; "
                'missing_outcome="keep" would count such rows as unknown.'
            )
        if len(self._fit.instruments) > _SHOWN_INSTRUMENTS:
            remarks.append(f"first_stage lists all {len(self._fit.instruments)} instruments.")
        return [" ".join(remarks + self._controls_part()[1]), *super()._remarks()]
