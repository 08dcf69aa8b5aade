"""The results of MR-LATE, and the ways to probe them."""

from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_count, require_flag, require_number
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._model_info import ModelInfo
from mrlate.base._removal import remembered
from mrlate.base._results import Results, tidy
from mrlate.data._design import Design
from mrlate.inference._estimate import tail_probability
from mrlate.inference._inference import Inference
from mrlate.inference._linear import f_statistic
from mrlate.inference._options import read_level
from mrlate.late import _alternatives, _anderson_rubin, _balance, _bias, _bounds, _estimator
from mrlate.late._equations import SIDES, indicators
from mrlate.report import _layout
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, number, share

_SHOWN_INSTRUMENTS = 4


class MRLATEResults(Results):
    """The results of `MRLATE`.

    ``params`` holds the effect, under the treatment's name, and then its slopes in any terms of
    ``interact=``; the effect is then the average over the sample's values of those terms.
    """

    _title = "MR-LATE"
    _design: Design
    _fit: _estimator.LateFit

    @classmethod
    def _of(cls, design: Design, inference: Inference) -> "MRLATEResults":
        fit = _estimator.estimate(design, inference)
        treatment = design.treatment.names[0]
        names = [treatment, *(f"{treatment}:{name}" for name in design.modifiers.names)]
        return cls(
            model=ModelInfo._of(design, names),
            estimate=fit.effect,
            inference=fit.inference,
            sample=design.sample,
            n_params=fit.n_params,
            notes=fit.notes,
            design=design,
            fit=fit,
        )

    @property
    @remembered
    def counts(self) -> pd.Series:
        """How many rows are ``treated``, ``untreated``, ``unknown``, and marked as ``both``."""
        a, b = indicators(self._design)
        states = {"treated": a & ~b, "untreated": b & ~a, "unknown": ~a & ~b, "both": a & b}
        return pd.Series({name: int(rows.sum()) for name, rows in states.items()}, name="rows")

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
        return pd.concat(stages, names=["equation", "instrument"])

    def alternatives(self) -> pd.DataFrame:
        """MR-LATE beside the estimates that ignore why treatment is missing.

        All use the fit's controls, effects, weights and covariance rule.

        Returns
        -------
        DataFrame
            One row each for MR-LATE, OLS and IV on the rows whose treatment is known, and IV with
            unknown taken as untreated: ``estimate``, ``std_error``, ``lower``, ``upper``, ``nobs``.
        """
        fits = {"MR-LATE": (self._estimate[0], self.nobs)}
        fits |= _alternatives.alternatives(self._design, self._inference.options)
        rows = [tidy(fit, [name]).assign(nobs=nobs) for name, (fit, nobs) in fits.items()]
        return pd.concat(rows).drop(columns=["tstat", "pvalue"])

    def balance_test(self) -> HypothesisTest:
        """Test whether the two equations average over the same kind of compliers.

        MR-LATE is run with each control as the outcome, where the true effect is zero. It fails
        when the chance of being observed varies with a covariate, which ``interact=`` repairs.

        Returns
        -------
        HypothesisTest
            The joint Wald test, with each control's estimate in ``table`` and what to do in
            ``advice``. After ``interact=`` it tests the controls that were not interacted.
        """
        self._require_errors("The balance test")
        effects, covariates = _balance.covariate_effects(self._design, self._inference)
        stat, rank = effects.wald() if covariates else (0.0, 0)
        pval = float(tail_probability(stat, rank, effects.df)) if rank else 1.0
        units = min([groups.count for groups in self._inference.clusters] or [self.nobs])
        if rank < len(covariates) and rank >= min(units, self._inference.options.reps or units) - 1:
            stat = pval = np.nan
        return HypothesisTest(
            "Balance test",
            "compliers known to be treated and known to be untreated have the same mean covariates",
            stat,
            pval,
            rank,
            tidy(effects, list(covariates.names)),
            _balance.advice(effects, covariates, pval),
        )

    def anderson_rubin_test(
        self, effect: float = 0.0, *, conservative: bool = False
    ) -> HypothesisTest:
        """Test a value of the effect, however weak the instrument.

        Parameters
        ----------
        effect : float, default 0
            The hypothesised effect.
        conservative : bool, default False
            Use one more degree of freedom, which is valid without further conditions.

        Returns
        -------
        HypothesisTest
        """
        test = self._anderson_rubin()
        stat = test.statistic(require_number("effect", effect, -1e300, 1e300))
        count = test.restrictions(require_flag("conservative", conservative))
        pval = float(tail_probability(stat, count, test.df))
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
            Use one more degree of freedom, which is valid without further conditions.

        Returns
        -------
        ConfidenceSet
            Unbounded when a first stage is not significant. With several instruments it is empty
            when they disagree about the compliers' mean outcomes.
        """
        level = read_level(level)
        conservative = require_flag("conservative", conservative)
        return ConfidenceSet(self._anderson_rubin().invert(level, conservative), level)

    def bounds(
        self, level: float = 0.95, *, bins: int = 3, nondifferential: bool = False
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
        joint = _bounds.coefficients(self._design, self._inference, bins)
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

    def _anderson_rubin(self) -> _anderson_rubin.AndersonRubin:
        self._require_errors("The Anderson-Rubin test")
        self._require_plain("The Anderson-Rubin test")
        reduced = _anderson_rubin.reduced_forms(self._design, self._inference)
        return _anderson_rubin.AndersonRubin(reduced)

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
        if self._design.modifiers:
            facts.append(("Interacted", " + ".join(dict.fromkeys(self._design.modifiers.terms))))
        return facts

    def _comparison_facts(self) -> dict[str, str]:
        weaker = np.min([f_statistic(stage) for stage in self._fit.first_stages])
        unknown = f"{self.counts['unknown']:,}"
        return {"Unknown treatment": unknown, "First-stage F": decimals(weaker, 1)}

    def _tables(self) -> list[Table]:
        means = self.equations.rename(index=lambda side: f"Compliers, {side}")
        stages = []
        for side in SIDES:
            shown = self.first_stage.loc[side].head(_SHOWN_INSTRUMENTS)
            for position, (name, row) in enumerate(shown.iterrows()):
                cells = number(row.estimate), number(row.std_error)
                f_stat = "" if position else decimals(row.f_stat)
                stages.append([f"{side.capitalize()} on {name}", *cells, f_stat])
        return [
            _layout.estimates_table("", self._estimate.df, self.tidy(), means),
            Table(["First stage", "Coefficient", "Std. err.", "F"], [stages]),
        ]

    def _remarks(self) -> list[str]:
        remarks = [
            f"The effect on {self._model.endog_names} is the compliers' mean outcome if treated, "
            "less that if untreated."
        ]
        if self._design.modifiers:
            remarks.append("All three are averages over the sample's interacted terms.")
        elif self._design.controls and self.counts["unknown"]:
            remarks.append("balance_test() checks that both means describe the same compliers.")
        if len(self._fit.instruments) > _SHOWN_INSTRUMENTS:
            remarks.append(f"first_stage lists all {len(self._fit.instruments)} instruments.")
        return [" ".join(remarks), *super()._remarks()]
