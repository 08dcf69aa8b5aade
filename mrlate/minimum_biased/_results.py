"""The results of MinimumBiased."""

from typing import TYPE_CHECKING

import pandas as pd

from mrlate._errors import require_choice, require_flag
from mrlate.base._model_info import ModelInfo
from mrlate.base._removal import remembered
from mrlate.base._results import Results, tidy
from mrlate.data._design import Design
from mrlate.inference._inference import Inference
from mrlate.inference._options import read_level
from mrlate.minimum_biased import _estimator, _plots
from mrlate.minimum_biased._bias import TRIM
from mrlate.minimum_biased._steps import DIAGNOSTICS, Settings
from mrlate.minimum_biased._weighting import within
from mrlate.report import _layout
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, number, share

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MinimumBiasedResults(Results):
    """The results of `MinimumBiased`.

    ``params`` holds rival estimates of one effect: ``OLS``; ``BVN``, the bivariate-normal selection
    model; ``IPW``; and the minimum-biased ``MB(0.25)`` and so on, or ``MB`` for a fixed window.
    Those with ``-BC`` subtract the bias that BVN implies.
    """

    _title = "Minimum-biased estimator"
    _fit: _estimator.MinimumBiasedFit

    @classmethod
    def _of(
        cls, design: Design, inference: Inference, settings: Settings
    ) -> "MinimumBiasedResults":
        fit = _estimator.estimate(design, inference, settings)
        return cls(
            model=ModelInfo._of(design, settings.names),
            estimate=fit.effects,
            inference=inference,
            sample=design.sample,
            n_params=fit.n_params,
            notes=fit.notes,
            fit=fit,
        )

    @property
    def p_star(self) -> float:
        """The propensity at which the bias is smallest, or the one that was given."""
        return float(self._fit.diagnostics.values[2])

    @property
    def selection(self) -> pd.Series:
        """The covariance of the probit's error with that of Y(0), ``rho0``, and with the gain."""
        return self.diagnostics()["estimate"].iloc[:2].rename("selection")

    @property
    @remembered
    def windows(self) -> pd.DataFrame:
        """Each window's ``radius``, ``lower`` and ``upper``, and its ``treated`` and ``untreated``.

        The index is θ, or ``"fixed"``.
        """
        fit = self._fit
        index = pd.Index(fit.settings.theta or ["fixed"], name="theta")
        table = pd.DataFrame(fit.windows, index, ["radius", "lower", "upper"], copy=True)
        inside = [within(fit.propensity, lower, upper) for _, lower, upper in fit.windows]
        return table.assign(
            treated=[int((rows & fit.treated).sum()) for rows in inside],
            untreated=[int((rows & ~fit.treated).sum()) for rows in inside],
        )

    @property
    def propensity(self) -> pd.Series:
        """Each row's fitted chance of treatment, on the data's index; NaN for dropped rows."""
        values = self._sample.spread(self._fit.propensity)
        return pd.Series(values, self._sample.index.copy(), name="propensity")

    @property
    def probit(self) -> pd.Series:
        """The probit's coefficients."""
        return pd.Series(self._fit.probit, name="probit")

    def diagnostics(self, level: float = 0.95) -> pd.DataFrame:
        """The selection terms, P* and the bias there, with bootstrap errors and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The level of the percentile intervals.

        Returns
        -------
        DataFrame
            ``rho0``, ``rho_gain``, ``p_star``, ``bias_at_p_star``, and ``IPW-BC, own rows``, which
            corrects IPW by the mean bias of only the rows that it describes.
        """
        estimate = self._fit.diagnostics
        table = tidy(estimate, DIAGNOSTICS, estimate.default_interval(read_level(level)))
        return table.drop(columns=["tstat", "pvalue"])

    def plot(
        self, kind: str = "theta", *, ax: "Axes | None" = None, corrected: bool = False
    ) -> "Axes":
        """Draw one of three plots.

        Parameters
        ----------
        kind : {"theta", "bias", "propensity"}, default "theta"
            The estimate against θ; the bias against the propensity, with P* marked; or the two
            groups' propensities, with the windows.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        corrected : bool, default False
            Whether the plot against θ adds the bias-corrected estimates. Their intervals can be
            wide enough to hide the others.

        Returns
        -------
        matplotlib Axes
        """
        kind = require_choice("kind", kind, ("theta", "bias", "propensity"))
        if kind == "theta":
            corrected = require_flag("corrected", corrected)
            return _plots.estimates(ax, self._fit, self.tidy(), self._model.endog_names, corrected)
        if kind == "bias":
            return _plots.bias_curve(ax, self._fit, self._model.endog_names)
        return _plots.propensities(ax, self._fit)

    def _facts(self) -> list[_layout.Fact]:
        fit, settings = self._fit, self._fit.settings
        trimmed = int((~within(fit.propensity, *TRIM)).sum())
        model = ["selection on gains" if settings.selection_on_gains else "no selection on gains"]
        model.append("interactions" if settings.interact else "no interactions")
        return [
            ("Treated", share(int(fit.treated.sum()), self.nobs)),
            ("Trimmed", f"{share(trimmed, self.nobs)} with a propensity outside {list(TRIM)}"),
            ("BVN model", ", ".join(model)),
        ]

    def _comparison_facts(self) -> dict[str, str]:
        return {"Estimand": self._fit.settings.estimand.upper(), "P*": decimals(self.p_star, 3)}

    def _tables(self) -> list[Table]:
        effects, heading = self.tidy(), self._fit.settings.estimand.upper()
        labels = {"p_star": "P*", "bias_at_p_star": "Bias at P*"}
        diagnostics = [
            [labels.get(name, name), *map(number, row)]
            for name, row in self.diagnostics().iloc[:4].iterrows()
        ]
        windows = [
            [name, *(decimals(end, 4) for end in row[:3]), *(f"{count:,}" for count in row[3:])]
            for name, row in zip(self._names[4::2], self.windows.itertuples(False), strict=True)
        ]
        return [
            _layout.estimates_table(heading, self._estimate.df, effects[:4], effects[4:]),
            Table(["Selection", "Estimate", "Std. err.", "Lower 95%", "Upper 95%"], [diagnostics]),
            Table(["Window", "Radius", "From", "To", "Treated", "Untreated"], [windows]),
        ]

    def _remarks(self) -> list[str]:
        remarks = [
            "A window changes the population: MB is the effect for rows with a propensity in it. "
            "MB is less biased than IPW, not unbiased; -BC subtracts the bias that BVN implies."
        ]
        if not self._fit.settings.excluded:
            remarks.append(
                "The probit has no excluded variable, so BVN, the selection terms and every -BC "
                "estimate rest on normality alone, as does an estimated P*."
            )
        return remarks + super()._remarks()
