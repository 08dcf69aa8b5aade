"""Missing outcomes: who is seen, the test that the instrument predicts it, and the bounds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, listing
from mrlate._typing import Floats, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest, wald_test
from mrlate.base._results import tidy
from mrlate.data._cohort import Cohort
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator, Scores
from mrlate.inference._options import SMALL_SAMPLE, Options
from mrlate.inference._system import directions_of, estimate_coefficients
from mrlate.iv._bounds import about_the_probability
from mrlate.iv._first_stage import FirstStage, IVData, indicators, rows_with_outcome
from mrlate.iv._leave_out import known_contrast, with_leave_out
from mrlate.iv._trimming import Trimmed, trimmed
from mrlate.iv._two_stage import REDUCED_FORM
from mrlate.linear._iv import LinearSystem
from mrlate.report._tables import (
    Fact,
    Rounded,
    Summarised,
    Table,
    for_print,
    implied_error,
    number,
    pvalue_text,
    share,
)

# What ``attrition()`` returns.

_LABELS = {"itt": "Intention to treat", "late": "LATE"}
_COLUMNS = ["lower", "upper", "lower_std_error", "upper_std_error", "conf_lower", "conf_upper"]
_HEADINGS = {
    "lower": "Lower bound",
    "upper": "Upper bound",
    "lower_std_error": "Std. err., lower",
    "upper_std_error": "Std. err., upper",
}


@dataclass(frozen=True, repr=False, eq=False)
class Attrition(Summarised):
    """Who has an outcome, and how far those without one could move the effect.

    Attributes
    ----------
    seen : DataFrame
        For each arm, its ``rows``, how many are ``seen``, and their weighted ``share``.
    test : HypothesisTest
        That the instrument does not predict being seen, given the controls and effects. Where it
        does not apply, ``pval`` is NaN and ``advice`` says why.
    itt, late : Bounds or None
        Lee's (2009) bounds on the intention to treat, and the bounds on the LATE. Both are among
        those who would be seen either way.
    reasons : dict
        For ``"itt"`` or ``"late"``, if it is None, why.
    """

    seen: pd.DataFrame
    test: HypothesisTest
    itt: Bounds | None
    late: Bounds | None
    reasons: dict[str, str]
    _table: pd.DataFrame
    _level: float
    _facts: list[Fact]
    _remarks: list[str] = field(default_factory=list)
    _warnings: tuple[WarningText, ...] = ()

    def tidy(self) -> pd.DataFrame:
        """The rows ``itt`` and ``late``, with NaN for one that does not apply.

        The columns are the bounds ``lower`` and ``upper``, their errors, the interval from
        ``conf_lower`` to ``conf_upper``, and the share that was ``trimmed``.
        """
        level = f"{100 * self._level:g}%"
        headings = _HEADINGS | {"conf_lower": f"Lower {level}", "conf_upper": f"Upper {level}"}
        note = "Bounds on the effects among those whose outcome would be seen either way."
        table = for_print(self._table.copy(), note, headings)
        table.attrs["labels"] |= _LABELS
        return table

    def _summary_parts(self) -> tuple[Any, ...]:
        arms = [
            [str(arm), f"{rows:,}", f"{seen:,}", f"{part:.1%}"]
            for arm, rows, seen, part in self.seen.itertuples()
        ]
        found = {name: getattr(self, name) for name in _LABELS if name not in self.reasons}
        rows, level = [], f"{100 * self._level:g}%"
        for name in found:
            *ends, part = self._table.loc[name].drop(["lower_std_error", "upper_std_error"])
            error = np.fmin(self._table.loc[name, "lower_std_error"], implied_error(*ends[2:]))
            cells = (Rounded.of(number(end, error), end) for end in ends)
            rows.append([_LABELS[name], *cells, f"{part:.1%}"])
        header = ["", "Lower bound", "Upper bound", f"Lower {level}", f"Upper {level}", "Trimmed"]
        tables = [Table(["Arm", "Rows", "Seen", "Share seen"], [arms]), Table(header, [rows])]
        remarks = [f"{_LABELS[name]}. {bounds.assumptions[0]}" for name, bounds in found.items()]
        for reason in dict.fromkeys(self.reasons.values()):
            names = [name for name in self.reasons if self.reasons[name] == reason]
            which = f" on the {'LATE' if names == ['late'] else 'intention to treat'}"
            remarks.append(f"No bounds{which if len(names) == 1 else ''}. {reason}")
        shown = [table for table in tables if table.rows]
        return "Attrition", self._facts, shown, self._warnings, [*remarks, *self._remarks]


# The analysis.

_TEST = "Attrition test"
_NULL = "the instrument does not predict whose outcome is seen"
_MOST_UNKNOWN = 0.005  # Of the rows with an outcome, those that may lack the treatment.
_MOST_ARMS = 10
_CLEAR = 0.005  # A p-value.
_TRENDS = "Read them as a check, and not as bounds, unless that is plausible."
_OVERLAP = "The arms hardly overlap in who is seen: no complier seems to be seen either way."


def missing_in_words(cohort: Cohort, test: HypothesisTest | None = None) -> Fact:
    """The summary's line."""
    text = f"{share(cohort.n_missing, cohort.nobs)} of {cohort.nobs:,} rows"
    if test and not np.isnan(test.pval):
        text += f"; equal attrition: p-value {pvalue_text(test.pval)}"
    return "No outcome", text


def unavailable(cohort: Cohort, facts: list[Fact], level: float) -> Attrition:
    """What can be said of a cohort that has no design."""
    reason = cohort.reason
    return Attrition(
        pd.DataFrame(columns=["rows", "seen", "share"]),
        HypothesisTest(_TEST, _NULL, np.nan, np.nan, advice=reason),
        None,
        None,
        dict.fromkeys(_LABELS, reason),
        pd.DataFrame(np.nan, [*_LABELS], [*_COLUMNS, "trimmed"]),
        level,
        [*facts, missing_in_words(cohort)] if cohort.n_missing else facts,
    )


def with_arm(design: Design, arm: str | None) -> Design:
    """The design of OLS with a regressor as its instrument, less that one's products."""
    controls = design.controls
    if arm is None and len(set(controls.terms)) == 1:
        arm = controls.terms[0]
    chosen = np.array([arm in pair for pair in zip(controls.names, controls.terms, strict=True)])
    if not chosen.any():
        raise InputError(
            "After OLS, name the regressor that was assigned, as in attrition('treat'). "
            f"The regressors are {listing(dict.fromkeys(controls.terms))}."
        )
    term = controls.terms[chosen.argmax()]
    products = np.array([term != each and term in each.split(":") for each in controls.terms])
    others = controls.select(~chosen & ~products)
    return replace(design, controls=others, instruments=controls.select(chosen))


def if_binary(design: Design, n_endog: int) -> Design:
    """The design, less its endogenous regressors unless they are one binary treatment."""
    values = design.treatment.values
    if n_endog == 1 and np.isin(values[~np.isnan(values)], (0, 1)).all():
        return design
    return replace(design, treatment=design.treatment.select(np.zeros(values.shape[1], dtype=bool)))


class AttritionAnalysis:
    """The test and the bounds on a cohort that has a design with instruments, each on demand."""

    def __init__(self, cohort: Cohort, options: Options) -> None:
        assert cohort.design is not None
        self.cohort, self.design = cohort, cohort.design
        self.cov_estimator = CovarianceEstimator.on(self.design, options)
        self.y, self.seen = self.design.outcome.values[:, 0], rows_with_outcome(self.design)
        being_seen = replace(self.design.outcome, values=self.seen[:, None].astype(float))
        self.first_stage = FirstStage(IVData(replace(self.design, outcome=being_seen)), {}, ())
        self.first_stage.rows.stop_caching()

    @cached_property
    def test(self) -> HypothesisTest:
        """The regression of being seen on the instruments, the controls and the effects."""
        first_stage, cov_estimator = self.first_stage, self.cov_estimator
        untested = HypothesisTest(_TEST, _NULL, np.nan, np.nan)
        if self.seen.all():
            return replace(untested, advice="No outcome is missing.")
        if first_stage.residualized.spanned("y")[0]:
            return replace(untested, advice="The controls and effects decide who is seen.")
        if not cov_estimator.has_errors:
            return replace(untested, advice="It needs another cov_type than 'none'.")
        system = LinearSystem(first_stage.residualized, [REDUCED_FORM])
        every, scores = system[REDUCED_FORM], None
        if len(every) > 1 and (cov_estimator.clusters or cov_estimator.is_small_sample):
            scores = Scores(system.influence(every), directions_of(system, every))
        try:
            n_absorbed = self.design.absorbed_parameters
            gaps = estimate_coefficients(system, cov_estimator, n_absorbed, wild=len(every) == 1)
            test = wald_test(gaps, np.zeros(len(every)), cov_estimator, _TEST, _NULL, scores)
        except MRLATEError as error:
            return replace(untested, advice=str(error))
        return replace(test, table=tidy(gaps, first_stage.instruments))

    @cached_property
    def itt(self) -> Trimmed | str:
        """Lee's bounds, or why there are none."""
        if self.first_stage.z_range.is_binary.tolist() != [True]:
            return "They need one instrument with two values. Compare two arms at a time."
        offered = self._z[:, 0] == self.first_stage.z_range.high
        return self._trimmed(offered, ~offered)

    @cached_property
    def late(self) -> Trimmed | str:
        """The bounds on the LATE, or why there are none."""
        if not self.design.treatment:
            return "They need one instrumented treatment that is 1 or 0."
        ta, tb = indicators(self.design.treatment.values)
        unknown, n_seen = np.count_nonzero(self.seen & (ta == tb)), np.count_nonzero(self.seen)
        if unknown > _MOST_UNKNOWN * n_seen:
            return (
                "They need the treatment of every row that has an outcome, and "
                f"{share(int(unknown), int(n_seen))} lack it."
            )
        return self._trimmed(ta & ~tb, tb & ~ta)

    def report(self, facts: list[Fact], level: float) -> Attrition:
        """All of it, below the model's own ``facts``."""
        cov_estimator = self.cov_estimator
        table = pd.DataFrame(np.nan, [*_LABELS], [*_COLUMNS, "trimmed"])
        bounds, reasons = {}, {}
        for name, found in {"itt": self.itt, "late": self.late}.items():
            if isinstance(found, str):
                reasons[name] = found
                continue
            ends, interval = found.ends.values.tolist(), found.interval(level)
            table.loc[name] = [*ends, *found.ends.std_errors, *interval, found.share]
            confidence = None if np.isnan(interval[0]) else ConfidenceSet._between(interval, level)
            what, assumption = self._in_words(name, found)
            bounds[name] = Bounds(
                what, ends[0], ends[1], (assumption,), confidence, kind="Attrition bounds"
            )
        tested = self.test.advice if np.isnan(self.test.pval) else self.test._outcome
        facts = [*facts, missing_in_words(self.cohort), ("Equal attrition", tested)]
        remarks = []
        if self.cohort.left_out:
            remarks.append(
                "Left out here, as missing along with the outcome: "
                f"{', '.join(self.cohort.left_out)}. The instrument must be valid without that."
            )
        if cov_estimator.kind == "unadjusted":
            remarks.append("The bounds' errors are robust, as trimming makes variances unequal.")
        doubted = bounds and not self.seen.all()
        return Attrition(
            self._by_arm(),
            self.test,
            bounds.get("itt"),
            bounds.get("late"),
            reasons,
            table,
            level,
            [*facts, ("Covariance", cov_estimator.describe())],
            remarks,
            tuple(about_the_probability(self.first_stage, _TRENDS)) if doubted else (),
        )

    @property
    def _z(self) -> Floats:
        return self.first_stage.rows.stacked(self.first_stage.z)

    def _trimmed(self, treated: Mask, untreated: Mask) -> Trimmed | str:
        cov_estimator, seen = self.cov_estimator, self.seen
        if cov_estimator.kind == "unadjusted":
            cov_estimator = cov_estimator.analytic
        found = trimmed(self.first_stage, self.y, seen & treated, seen & untreated, cov_estimator)
        return found or _OVERLAP

    def _in_words(self, name: str, found: Trimmed) -> tuple[str, str]:
        """What is bounded, and on what assumption."""
        way = "more" if found.trims_treated else "less"
        if name == "itt":
            z = self.first_stage.instruments[0]
            return f"the intention to treat of {z}", (
                f"Among those seen in either arm, if {z!r} only ever makes a row {way} likely to "
                "be seen."
            )
        treatment = self.design.treatment.names[0]
        return f"the LATE of {treatment}", (
            f"Among compliers seen either way, if the instrument moves being seen only through "
            f"{treatment!r}, which only ever makes a complier {way} likely to be seen."
        )

    def _by_arm(self) -> pd.DataFrame:
        """The instruments' values if they have few, and else the halves of the first one."""
        z, names = self._z, self.first_stage.instruments
        arms = np.zeros(len(z), dtype=np.intp)
        for column in z.T:
            codes, values = pd.factorize(column, sort=True)
            arms = pd.factorize(arms * len(values) + codes, sort=True)[0]
        if arms.max() < _MOST_ARMS:
            cells = z[np.unique(arms, return_index=True)[1]]
            labels = [_arm_in_words(names, cell) for cell in cells]
        else:
            middle = np.median(z[:, 0])
            arms = 1 * (z[:, 0] > middle if middle < z[:, 0].max() else z[:, 0] == middle)
            labels = [f"{names[0]}: {side}" for side in ("low", "high")]
        weights = self.design.normalised_weights
        table = {
            "rows": np.bincount(arms),
            "seen": np.bincount(arms, self.seen).astype(int),
            "share": np.bincount(arms, weights * self.seen) / np.bincount(arms, weights),
        }
        note = "The rows whose outcome is seen, in each arm of the instrument."
        return for_print(pd.DataFrame(table, pd.Index(labels, name="arm")), note)


def _arm_in_words(names: tuple[str, ...], values: Floats) -> str:
    pairs = [f"{name} = {value:g}" for name, value in zip(names, values, strict=True)]
    if len(names) > 2:
        return ", ".join(pair for pair, value in zip(pairs, values, strict=True) if value) or "Base"
    return ", ".join(pairs)


def with_instruments(cohort: Cohort | None) -> Cohort | None:
    """The cohort with any leave-out instruments."""
    if cohort is None or cohort.design is None or not cohort.design.judges:
        return cohort
    design = cohort.design
    reason = "With leave_out(), it needs a treatment that is 1 or 0."
    if design.treatment:
        try:
            return replace(cohort, design=with_leave_out(design, known_contrast))
        except MRLATEError as error:
            reason = str(error)
    return replace(cohort, design=None, reason=reason)


def about_attrition(cohort: Cohort, options: Options) -> list[WarningText]:
    """The warning, if the instrument predicts being seen and the bounds exceed an error's width.

    It uses the default errors, so that it needs no draws and few clusters raise no false alarm.
    """
    if cohort.design is None or not cohort.design.instruments:
        return []
    options = options if options.kind == "kernel" else Options(SMALL_SAMPLE)
    try:
        analysis = AttritionAnalysis(cohort, options)
        if not analysis.test.pval < _CLEAR:
            return []
        found = analysis.late if isinstance(analysis.late, Trimmed) else analysis.itt
    except MRLATEError:
        return []
    if isinstance(found, Trimmed):
        if np.ptp(found.ends.values) <= found.ends.std_errors.min():
            return []
    elif cohort.n_missing < 0.05 * cohort.nobs:
        return []
    text = (
        f"The instrument predicts whose outcome is missing, as it is in {cohort.n_missing:,} of "
        f"{cohort.nobs:,} rows. Those who are seen may then differ between its arms, which can "
        "bias the estimate. Report attrition() beside it."
    )
    return [WarningText("differential-attrition", AssumptionWarning, text)]
