"""The results of MisclassifiedIV."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, require_choice, require_flag, require_number
from mrlate._typing import Floats
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._model_info import ModelInfo
from mrlate.base._removal import remembered
from mrlate.base._results import Results, tidy
from mrlate.data._design import Design
from mrlate.inference._inference import Inference
from mrlate.inference._linear import f_statistic
from mrlate.inference._options import read_level
from mrlate.misclassified import _estimator, _plots
from mrlate.misclassified._grid import Grid, obeys
from mrlate.misclassified._region import RateRegion
from mrlate.misclassified._selection import SelectionTest
from mrlate.report import _layout
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, interval_text, number, probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCHEMES = {
    "moments": "the instrument leaves the error's higher moments unchanged",
    "exogenous": "the true treatment is exogenous",
    "bounds": "nothing; the effect is bounded",
}
RATES = {
    "free": "unrestricted",
    "no_false_positives": "no false positives (alpha0 = 0)",
    "no_false_negatives": "no false negatives (alpha1 = 0)",
    "equal": "equal (alpha0 = alpha1)",
}
_EMPTY = (
    "The confidence region for the rates is empty, and so is the robust interval. That is evidence "
    "against the model: its restriction on the rates, or what identifies them. "
    "identify='bounds' with rates='free' assumes least."
)


class MisclassifiedIVResults(Results):
    """The results of `MisclassifiedIV`.

    ``params`` holds the GMM estimates of the effect, ``alpha0`` and ``alpha1``, or NaN where they
    do not exist. Their standard errors and p-values are unreliable when the effect is small; the
    intervals of ``conf_int()`` are not.
    """

    _title = "IV with a misclassified treatment"
    _fit: _estimator.MisclassifiedFit
    _robust: Floats

    @classmethod
    def _of(
        cls, design: Design, inference: Inference, settings: _estimator.Settings
    ) -> "MisclassifiedIVResults":
        fit = _estimator.estimate(design, inference, settings)
        robust = fit.robust_intervals(0.95)
        empty = fit.test is not None and np.isnan(robust).any()
        return cls(
            model=ModelInfo._of(design, [design.treatment.names[0], "alpha0", "alpha1"]),
            estimate=fit.gmm[:3],
            inference=fit.inference,
            sample=design.sample,
            n_params=fit.n_params,
            notes=[*fit.notes, *([_EMPTY] if empty else [])],
            fit=fit,
            robust=robust,
        )

    @property
    def iv(self) -> pd.Series:
        """The IV estimate, β/(1 − α₀ − α₁), in the layout of ``tidy()``.

        Its p-value is a valid test of no effect.
        """
        return tidy(self._fit.theta, ["IV"]).iloc[0]

    @property
    def reduced_form(self) -> pd.DataFrame:
        """Each instrument's coefficient for the outcome, in the layout of ``tidy()``."""
        return tidy(self._fit.reduced_form, self._fit.instruments)

    @property
    def first_stage(self) -> pd.DataFrame:
        """Each instrument's coefficient for the reported treatment, with their ``f_stat``."""
        stage = self._fit.first_stage
        return tidy(stage, self._fit.instruments).assign(f_stat=f_statistic(stage))

    @property
    def rate_difference(self) -> float:
        """α₁ − α₀, from second moments alone; NaN for a binary outcome."""
        return float(self._fit.gmm.values[3])

    @property
    def second_moments(self) -> pd.DataFrame:
        """`rate_difference`, and the effect that it gives if either rate is zero, with errors."""
        names = ["alpha1 - alpha0", "effect if alpha0 = 0", "effect if alpha1 = 0"]
        return tidy(self._fit.gmm[3:], names)

    @property
    def seed(self) -> int | None:
        """The seed of the test's simulations, and of the bootstrap if there was one."""
        return None if self._fit.test is None else self._fit.settings.seed

    def bounds(self, level: float = 0.95, *, nondifferential: bool = True) -> Bounds:
        """The identified set without any higher-moment or exogeneity assumption.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence interval.
        nondifferential : bool, default True
            Whether misreporting is unrelated to the outcome's mean given the true treatment
            (Theorem 2.2). Without that, only the first stage limits the rates (Theorem 2.1).

        Returns
        -------
        Bounds
            On the effect, with those on both rates in ``table``.
        """
        level = read_level(level)
        nondifferential = require_flag("nondifferential", nondifferential)
        table, confidence = self._bounds(nondifferential), None
        if self._fit.test is not None:
            test = replace(self._fit.test, identify="bounds" if nondifferential else "first_stage")
            confidence = ConfidenceSet._between(self._fit.effect_interval(level, test)[0], level)
        assumptions = [
            "The effect is the same for everyone, and the instrument is valid.",
            "The rates do not vary with the instrument or the controls, and sum to less than 1.",
            f"The rates are {RATES[self._fit.settings.rates]}.",
        ]
        if nondifferential:
            assumptions.append("Given the true treatment, the report says nothing of the outcome.")
        name, (lower, upper) = f"the effect of {self._names[0]}", table.iloc[0]
        return Bounds(name, lower, upper, tuple(assumptions), confidence, table)

    def test_rates(self, alpha0: float = 0.0, alpha1: float = 0.0) -> HypothesisTest:
        """Test a pair of rates, by generalised moment selection (Algorithm 3.1).

        Parameters
        ----------
        alpha0, alpha1 : float, default 0
            The rates. The defaults test that there is no misclassification.

        Returns
        -------
        HypothesisTest
        """
        test = self._test()
        point = require_number("alpha0", alpha0, 0, 1), require_number("alpha1", alpha1, 0, 1)
        if sum(point) >= 1:
            raise InputError("The rates must sum to less than 1.")
        if not obeys(test.rates, *point):
            raise InputError(f"The model has rates={test.rates!r}, which these rates do not meet.")
        points = np.array([point])
        return HypothesisTest(
            "Moment selection test",
            f"alpha0 = {alpha0:g} and alpha1 = {alpha1:g}",
            float(test.statistics(points)[0][0]),
            float(test.pvalues(points)[0]),
        )

    def rate_region(self, level: float = 0.95) -> RateRegion:
        """The joint confidence region for the two rates.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level. A 95% robust interval rests on the 97.5% region.

        Returns
        -------
        RateRegion
        """
        size = 1 - read_level(level)
        return RateRegion(Grid(self._test(), size, self._fit.settings.grid_step))

    def plot(self, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
        """Plot the identified sets, the confidence region and the estimate of the two rates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        level : float, default 0.95
            The level of the region.

        Returns
        -------
        matplotlib Axes
        """
        return _plots.rates(ax, self.rate_region(level), self._fit.cells, self.params.iloc[1:])

    def _test(self) -> SelectionTest:
        self._require_errors("The test of the rates")
        assert self._fit.test is not None
        return self._fit.test

    def _bounds(self, nondifferential: bool) -> pd.DataFrame:
        fit = self._fit
        alpha0, alpha1, total = fit.cells.largest_rates(fit.settings.rates, nondifferential)
        effect = np.sort(fit.theta.values * [1 - total, 1])
        return pd.DataFrame([effect, [0, alpha0], [0, alpha1]], self._names, ["lower", "upper"])

    def _intervals(self, level: float, method: str | None) -> Any:
        if method in ("percentile", "normal", "bc"):
            return super()._intervals(level, method)
        method = require_choice("method", method or "robust", ("robust", "gmm", "hybrid"))
        gmm = self._estimate.default_interval(level)
        if method == "gmm":
            return gmm
        robust = self._robust_intervals(level)
        inside = (robust[:, 0] <= gmm[:, 0]) & (gmm[:, 1] <= robust[:, 1])
        return np.where(inside[:, None] & (method == "hybrid"), gmm, robust)

    @remembered
    def _robust_intervals(self, level: float) -> Floats:
        return self._robust if np.isclose(level, 0.95) else self._fit.robust_intervals(level)

    def _facts(self) -> list[_layout.Fact]:
        settings = self._fit.settings
        return [
            ("Identified by", SCHEMES[settings.identify]),
            ("Rates", RATES[settings.rates]),
            ("First-stage F", decimals(f_statistic(self._fit.first_stage))),
        ]

    def _comparison_facts(self) -> dict[str, str]:
        return {"First-stage F": decimals(f_statistic(self._fit.first_stage), 1)}

    def _reported(self, level: float = 0.95) -> pd.DataFrame:
        # GMM's p-values fail where the effect is small. IV's tests for no effect, and is valid.
        return super()._reported(level).assign(pvalue=[self.iv["pvalue"], np.nan, np.nan])

    def _plotted(self) -> list[str]:
        return super()._plotted()[:1]

    def _tables(self) -> list[Table]:
        bounds = [
            [label, *(interval_text(*ends) for ends in self._bounds(assumed).to_numpy())]
            for label, assumed in (("Bounds, any error", False), ("Non-differential", True))
        ]
        sections, methods = [bounds], ["Robust"]
        if self._fit.settings.identify != "bounds":
            methods += ["GMM", "Hybrid"]
            estimates = {"GMM estimate": self.params, "Std. err.": self.std_errors}
            sections.append([[name, *map(number, values)] for name, values in estimates.items()])
        if self._fit.test is not None:
            shown = {name: self._intervals(0.95, name.lower()) for name in methods}
            absent = {"Robust": "empty", "GMM": "n/a", "Hybrid": "empty"}
            sections.append(
                [
                    [f"{name} 95%", *(interval_text(a, b, absent[name]) for a, b in intervals)]
                    for name, intervals in shown.items()
                ]
            )
        reduced = self.reduced_form.head(4).rename(index=lambda name: f"Reduced form, {name}")
        linear = pd.concat([reduced, self.iv.to_frame().T])
        return [
            _layout.estimates_table("Ignoring errors", self._fit.theta.df, linear),
            Table(
                ["Allowing for errors", f"Effect of {self._names[0]}", *self._names[1:]], sections
            ),
        ]

    def _remarks(self) -> list[str]:
        remarks = [
            "alpha0 is the share of the untreated who are reported as treated, and alpha1 the "
            "reverse. IV overstates the effect, but its p-value is a valid test of no effect."
        ]
        if _EMPTY in self._notes:
            remarks.append("Report the bounds and bounds().confidence_set, which assume less.")
        elif self._fit.test is not None:
            remarks.append("Report the robust interval: it holds however small the effect is.")
            if self._fit.settings.identify != "bounds":
                remarks[-1] += (
                    " GMM's holds only for a large effect. The hybrid takes GMM's where it lies "
                    "inside the robust one; it did well in simulations, but has no proof."
                )
                pval = probability(self.test_rates().pval)
                remarks.append(f"Test of no misclassification: p-value {pval}.")
        if any(reason.startswith("missing treatment") for reason in self._sample.dropped):
            remarks.append("Dropping rows without a report assumes that it is missing at random.")
        return remarks
