"""The results of MR-LATE, and the ways to probe them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, counted, listing, require_count, require_flag
from mrlate._limits import MOST_BINS
from mrlate._typing import Floats
from mrlate._warnings import InputWarning, WarningText, warn
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._removal import remembered
from mrlate.base._results import tidy
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import read_level
from mrlate.inference._reliability import remarks_on
from mrlate.iv import _descriptive
from mrlate.iv._anderson_rubin import AndersonRubin, overidentification
from mrlate.iv._bounds import WorstCase, about_the_probability
from mrlate.iv._compliers import compliers
from mrlate.iv._first_stage import SIDES, IVData
from mrlate.iv._results import alternatives_table
from mrlate.iv._structural import Coefficients
from mrlate.iv._structural_results import StructuralResults
from mrlate.iv._two_stage import reduced_form_of
from mrlate.late import _alternatives, _bias, _bounds, _covariates
from mrlate.late._alternatives import StackedGMM, stacked_gmm
from mrlate.late._anderson_rubin import CAPACITY, anderson_rubin
from mrlate.late._checks import doubt_about_exclusion
from mrlate.late._equations import LateFirstStage
from mrlate.late._estimator import LateEstimator, LateFit
from mrlate.late._interacted import Interacted
from mrlate.late._specification import Specification
from mrlate.linear._blocks import on_threads
from mrlate.report import _tables
from mrlate.report._fits import ShownRange
from mrlate.report._tables import Table

_WITHOUT_TRENDS = (
    "If the known answers are right, use the exclusion bounds, bounds(misreporting=False). "
    "Otherwise report reduced_form."
)
_SHOWN_CONTROLS = 8
_SHOWN_IF_ASKED_FOR = 40  # By fit(controls=True).


class MRLATEResults(StructuralResults):
    """The results of `MRLATE`.

    ``params`` holds the effect, under the treatment's name, and then its slopes in any terms of
    ``interact=``; the effect is then the average over the sample's values of those terms. After
    ``fit(controls=True)`` the controls follow.
    """

    _estimator_name = "MR-LATE"
    _assumption = "missing by treatment"
    _capacity = CAPACITY
    _fit: LateFit

    def __init__(
        self,
        design: Design,
        fit: LateFit,
        warnings: Sequence[WarningText],
        coefficients: Coefficients,
        solved: tuple[LateEstimator, Specification] | None = None,
    ) -> None:
        """``solved`` is what the checks have computed. Without it, it is computed on demand."""
        treatment = design.treatment.names[0]
        names = [treatment, *(f"{treatment}:{name}" for name in design.modifiers.names)]
        estimate, control_names = coefficients
        super().__init__(design, fit, warnings, estimate, names + control_names)
        if solved:
            self._hold(_estimator=solved[0], _specification=solved[1])

    @property
    @remembered
    def counts(self) -> pd.Series:
        """How many rows are ``treated``, ``untreated``, ``unknown``, and given as ``both``."""
        return pd.Series(self._counts, dtype=int, name="rows")

    def missingness(self, by: str | None = None) -> pd.DataFrame:
        """The rows that are treated, untreated and unknown, in each arm of the instrument.

        Parameters
        ----------
        by : str, optional
            An absorbed effect, such as the period, whose levels take the place of the arms.

        Returns
        -------
        DataFrame
            With ``treated``, ``untreated``, ``unknown``, ``both`` if any row is, ``rows`` and
            ``share_unknown``. The counts are not weighted. An instrument with over ten values is
            cut into quarters, or several into halves.
        """
        return _descriptive.missingness(self._design, by)

    @property
    def equations(self) -> pd.DataFrame:
        """The coefficient on Tj in each equation, λa and λb, in the layout of ``tidy()``."""
        return tidy(self._fit.means, list(SIDES))

    @property
    def complier_means(self) -> pd.Series:
        """The compliers' mean outcome if ``treated`` and if ``untreated``."""
        return self.equations["estimate"].rename("complier_means")

    @property
    def gmm(self) -> StackedGMM:
        """The stacked moments of the two equations, with their Jacobian and weighting matrix."""
        self._require_plain("gmm")
        return stacked_gmm(self._estimator, self._fit.means.values)

    def compliers(self, covariates: Any = None) -> pd.DataFrame:
        """The covariates' means among compliers, beside everyone's.

        Parameters
        ----------
        covariates : DataFrame or Series, optional
            Numbers on the rows of the model's data, matched as weights are. By default, the
            controls. They should be settled before the instrument is. Each uses the rows
            that have it.

        Returns
        -------
        DataFrame
            A row for each covariate. ``treated_compliers`` and ``untreated_compliers`` are its
            means among the compliers known to be so, each with its error. ``pvalue`` tests that
            the two are equal, and ``differ`` marks those below 0.05. Like them, ``everyone``
            weights each stratum by the instrument's variance in it.
        """
        return compliers(
            self._estimator.first_stage, self._cov_estimator, covariates, LateFirstStage
        )

    def alternatives(self) -> pd.DataFrame:
        """MR-LATE beside the estimates that ignore why treatment is missing.

        All use the fit's controls, effects, weights and covariance rule.

        Returns
        -------
        DataFrame
            One row each for MR-LATE, OLS and IV on the rows whose treatment is known, and IV with
            unknown taken as untreated: ``estimate``, ``std_error``, ``lower``, ``upper``, ``nobs``.
            With unknown rows and controls or effects, a last row has ``MR-LATE, adjusted`` or, if
            the fit is adjusted, ``MR-LATE, not adjusted``. If rows without an outcome were kept,
            one more has MR-LATE without them.
        """
        fits, options = {"MR-LATE": (self._estimate[0], self.nobs)}, self._cov_estimator.options
        fits |= _alternatives.naive(self._estimator.data, options)
        fits |= _alternatives.without_kept_rows(self._estimator, options)
        other = _alternatives.other_mrlate(self._estimator, self._cov_estimator)
        return alternatives_table(fits | {name: (other[name], self.nobs) for name in other})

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
        return _covariates.balance_test(self._estimator.first_stage, self._cov_estimator)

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
        return self._specification.test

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
        self._require_anderson_rubin(CAPACITY.for_test)
        return self._anderson_rubin().test(effect, self._restrictions(conservative))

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
        self._require_anderson_rubin(CAPACITY.for_set)
        return self._anderson_rubin_set(read_level(level), conservative)

    def bounds(
        self,
        level: float = 0.95,
        *,
        misreporting: bool = True,
        bins: int = _bounds.BINS,
        nondifferential: bool = False,
    ) -> Bounds:
        """The misreporting bounds on the LATE or, if known answers are right, the exclusion bounds.

        Both let being known depend on the outcome. The summary has the worst-case bounds.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence interval, which covers the whole identified set.
        misreporting : bool, default True
            Whether known answers may be wrong. That needs one binary instrument. False gives the
            much tighter exclusion bounds, for any instruments, and takes neither of the next two
            arguments. If a check suggests that the instrument moves who is known, either kind
            widens to what is still valid, and says so.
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
        level, bins = read_level(level), require_count("bins", bins, most=MOST_BINS)
        nondifferential = require_flag("nondifferential", nondifferential)
        first_stage = self._estimator.first_stage
        if not require_flag("misreporting", misreporting):
            if nondifferential or bins != _bounds.BINS:
                raise InputError(
                    "bins= and nondifferential= need misreporting=True. Leave them out."
                )
            doubt = doubt_about_exclusion(self._estimator, self._fit, self._specification)
            return self._scoped(_bounds.bounds(first_stage, self._cov_estimator, level, doubt))
        self._require_plain("bounds()")
        doubt = ""
        if not self._cov_estimator.options.textbook_rules:
            doubt = doubt_about_exclusion(self._estimator, self._fit, self._specification)
        nondifferential = nondifferential and not doubt
        joint = _bounds.coefficients(first_stage, self._cov_estimator, bins, by_report=not doubt)
        warn(*about_the_probability(first_stage, _WITHOUT_TRENDS))
        confidence = None
        if np.isfinite(joint.cov).all():
            ends = _bounds.confidence_interval(joint, self.nobs, level, nondifferential)
            confidence = ConfidenceSet._between(ends, level)
        found = Bounds(
            f"the LATE of {self._names[0]}",
            *_bounds.identified_set(joint, nondifferential),
            _bounds.assumptions(self._design, nondifferential, doubt),
            confidence,
            kind="Misreporting bounds",
        )
        return self._scoped(found)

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
        effect = self.tidy(level=level).iloc[0].drop(["tstat", "pvalue"])
        return pd.DataFrame({"factor": factor, **{k: v / factor for k, v in effect.items()}})

    @cached_property
    def _estimator(self) -> LateEstimator:
        estimator = LateEstimator.on(self._design, self._fit.adjust)
        estimator.allow_for_adjusting(estimator.system, self._cov_estimator)
        estimator.data.rows.stop_caching()
        return estimator

    @cached_property
    def _specification(self) -> Specification:
        return Specification(self._estimator.first_stage, self._cov_estimator)

    @cached_property
    def _counts(self) -> dict[str, int]:
        return self._fit.counts or IVData(self._design).counts  # Older fits lack them.

    @property
    def _n_unknown(self) -> int:
        return self._counts["unknown"] + self._counts["both"]

    @property
    def _is_partly_known(self) -> bool:
        return self._n_unknown > 0

    @property
    def _n_endog(self) -> int:
        return 1

    @cached_property
    def _reduced_form(self) -> tuple[Estimate, Sequence[str]]:
        if self._fit.reduced_form:
            return self._fit.reduced_form, self._fit.instruments
        return reduced_form_of(self._estimator.first_stage, self._cov_estimator)

    @property
    def _first_stages(self) -> dict[str, Estimate]:
        return dict(zip(SIDES, self._fit.first_stages, strict=True))

    def _anderson_rubin(self) -> AndersonRubin:
        self._require_plain("The Anderson-Rubin test")
        return anderson_rubin(self._estimator, self._cov_estimator)

    def _anderson_rubin_set(self, level: float, conservative: bool = False) -> ConfidenceSet:
        """It takes passes and a search, so it is not worked out before the rows are removed."""
        return self._anderson_rubin().confidence_set(level, self._restrictions(conservative))

    def _restrictions(self, conservative: bool) -> int:
        """The moments, less one for each instrument's λ unless the test is conservative."""
        count = len(self._fit.instruments)
        return 2 * count if require_flag("conservative", conservative) else count

    def _restrictions_in(
        self, restriction: Any, value: Any, formula: Any = None
    ) -> tuple[Floats, Floats, str]:
        """A matrix that was written for linearmodels' order tests something else here."""
        read = super()._restrictions_in(restriction, value, formula)
        labelled = isinstance(restriction, pd.DataFrame) and set(restriction) == set(self._names)
        is_matrix = not labelled and np.asarray(restriction).dtype.kind in "biuf"
        if self._controls_are_params and is_matrix:
            text = (
                f"The restriction's columns were read by position, as {listing(self._names)}. "
                "linearmodels has the effect last. To be sure, give a formula, or a DataFrame with "
                "these columns."
            )
            warn(WarningText("restriction-by-position", InputWarning, text))
        return read

    def _test_overidentification(self, count: int) -> HypothesisTest:
        if self._design.modifiers:
            reason = "It is not available with interact=. Fit without it."
            return overidentification(count, reason=reason)
        cov_estimator = self._cov_estimator
        if cov_estimator.clusters and not (
            cov_estimator.resamples or cov_estimator.is_small_sample
        ):
            cov_estimator = cov_estimator.for_checks
        return overidentification(count, anderson_rubin(self._estimator, cov_estimator))

    def _require_plain(self, what: str) -> None:
        if self._design.modifiers:
            raise InputError(
                f"{what} concerns one effect for all compliers, and is not available with "
                "interact=. Fit without it, or fit each value of the covariate separately."
            )

    def _comparison_facts(self) -> dict[str, str]:
        facts = self._count_facts(self._counts["unknown"]) | super()._comparison_facts()
        if isinstance(system := self._design.modifiers and self._estimator.system, Interacted):
            facts["First-stage F"] = _tables.decimals(system.conditional_f(self._cov_estimator), 1)
        has_controls = self._design.controls or self._design.fixed_effects
        is_declined = has_controls and self._n_unknown and not self._fit.adjust
        return facts | ({"Adjusted": "no"} if is_declined else {})

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        design, fit = self._design, self._fit
        with on_threads(), self._estimator.first_stage.rows.caching():
            specification = self._specification.test
            of_controls, on_controls = self._controls_part()
            findings, remarks = self._findings(with_set=self._is_weak)
            effects = tidy(fit.effect, self._plotted())
            sides = [f"Compliers, {side}" for side in SIDES]
            means = tidy(self._without_noise(fit.means, sides), sides)
            estimates = self._estimates_table(*map(_tables.estimate_rows, (effects, means)))

        facts = self._counts_in_words(self._counts)
        if design.n_files:
            facts.append(("Scanned", counted(design.n_files, "file")))
        estimator = (
            "MR-LATE, not adjusted" if self._n_unknown else "2SLS, as no treatment is unknown"
        )
        adjusted = "MR-LATE, adjusted for the controls and effects"
        facts.append(("Estimator", adjusted if fit.adjust else estimator))
        if design.modifiers:
            facts.append(("Interacted", " + ".join(dict.fromkeys(design.modifiers.terms))))
        if self._n_unknown:
            applies = not np.isnan(specification.pval)
            facts.append(
                ("Specification", specification._outcome if applies else specification.advice)
            )

        stages = {side.capitalize(): stage for side, stage in self._first_stages.items()}
        if not self._n_unknown:  # The second only mirrors the first.
            del stages["Untreated"]
        if design.modifiers:
            remarks.append("The effect and the two means are averages over the interacted terms.")
        tables = [estimates, self._first_stage_table(stages), *of_controls, *findings]
        return self._summary_of("MR-LATE", facts, tables, remarks + on_controls)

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
        if self._cov_estimator.resamples and not asked_for:
            remarks.append("The controls' errors are analytic; fit(controls=True) draws them.")
        if self.cov_type == "wild":
            remarks.append("The controls' tests are clustered, and not wild.")
        if not asked_for:
            found = remarks_on(self._cov_estimator, estimate, [*self._plotted(), *names])
            remarks += [remark for remark in found if remark not in self._remarks_on_errors()]
        if len(names) > most:
            remarks.append(f"controls lists all {len(names):,} coefficients.")
        rows = _tables.estimate_rows(self.controls.iloc[:most])
        heading = "Controls, known rows" if self._estimator.n_unknown else "Controls"
        return [_tables.estimates_table(heading, estimate.df, rows)], remarks

    def _shown_worst_case(self) -> ShownRange | None:
        return self._as_shown(self._worst_case()) if self._n_unknown else None

    @remembered
    def _worst_case(self) -> WorstCase | None:
        first_stage = self._estimator.first_stage
        is_plain = first_stage.data.has_every_outcome and not first_stage.interacted
        return first_stage.filled_in.worst_case if is_plain and not first_stage.blank_arm else None
