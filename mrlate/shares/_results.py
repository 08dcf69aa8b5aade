"""The results of ResourceShares."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mrlate._errors import require_choice, stored_without
from mrlate._typing import Floats
from mrlate._warnings import warn
from mrlate.base._findings import HypothesisTest
from mrlate.base._removal import remembered
from mrlate.base._results import ModelInfo, Results, tidy
from mrlate.data._coding import Coding
from mrlate.data._design import Design, Sample
from mrlate.data._frame import Frame
from mrlate.data._terms import caller_scope
from mrlate.linear._matrices import mean
from mrlate.report import _plots
from mrlate.report._tables import Table, decimals, measured, pvalue_text
from mrlate.shares import _estimator
from mrlate.shares._checks import outside, outside_warnings
from mrlate.shares._curves import all_shares

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ResourceSharesResults(Results):
    """The results of `ResourceShares`.

    ``params`` is indexed by function and term. The functions are ``share[name]`` for each member
    but the last, whose share is the rest; ``delta[name]`` for each member; and ``beta``.
    Distribution factors are terms of the shares alone.
    """

    _level_names: ClassVar[list[str] | None] = ["function", "term"]
    _row_free = ("kept", "learned")
    _fit: _estimator.SharesFit
    _members: tuple[str, ...]
    _coding: Coding

    def __init__(self, design: Design, fit: _estimator.SharesFit) -> None:
        members = design.outcome.names
        tastes = fit.terms[: len(fit.terms) - fit.factors]
        functions = {f"share[{name}]": fit.terms for name in members[:-1]}
        functions |= dict.fromkeys([*(f"delta[{name}]" for name in members), "beta"], tastes)
        super().__init__(
            model=ModelInfo._of(design, [(f, term) for f in functions for term in functions[f]]),
            estimate=fit.coefficients,
            cov_estimator=fit.cov_estimator,
            sample=design.sample,
            n_params=_estimator.parameters_per_equation(len(members), len(fit.terms), fit.factors),
            warnings=fit.warnings,
        )
        self._hold(_fit=fit, _members=members, _coding=design.coding)

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Each member's resource share. A warning counts the rows with one outside (0, 1).

        Parameters
        ----------
        data : DataFrame, optional
            A frame with the covariates, such as another survey; by default, the fitted data.
            Categories and transforms are coded as in the fit, and an unseen level is an error.

        Returns
        -------
        DataFrame
            On the data's index, under the budget shares' names; NaN where a covariate is missing.
        """
        sample, shares = self._sample, self._fit.shares
        if data is not None:
            frame = Frame(data)
            columns, complete = self._coding.apply(frame, caller_scope())
            shape = len(self._members) - 1, len(self._fit.terms)
            table = self._estimate.values[: np.prod(shape)].reshape(shape)
            intercepts, slopes = table[:, 0], table[:, 1:]
            shares = all_shares(intercepts + columns.select(self._fit.kept).values @ slopes.T)
            sample = Sample(frame.index, complete)
            warn(*outside_warnings(shares, "predicted"))
        return pd.DataFrame(sample.spread(shares), sample.index.copy(), list(self._members))

    def flatness_test(self) -> HypothesisTest:
        """Test whether the Engel curves are flat, which would leave the shares unidentified.

        It uses linear Engel curves, and so is valid when they are flat.

        Returns
        -------
        HypothesisTest
            The Wald test that the slopes sum to zero, with each of them in ``table``.
        """
        table = tidy(self._fit.slopes, [*self._members, "sum"])
        null = "the members' budget shares, summed, do not change with expenditure"
        stat, pval = table[["tstat", "pvalue"]].iloc[-1]
        return HypothesisTest("Test for flat Engel curves", null, stat**2, pval, 1, table)

    def plot(self, kind: str = "engel", *, ax: "Axes | None" = None) -> "Axes":
        """Draw one of two plots.

        Parameters
        ----------
        kind : {"engel", "shares"}, default "engel"
            The mean budget shares in up to 20 bins of expenditure, under the means of the same
            households' fitted curves; or the distribution of each member's resource share.
        ax : matplotlib Axes, optional
            Where to draw; by default, a new figure.

        Returns
        -------
        matplotlib Axes
        """
        fit = self._fit
        if require_choice("kind", kind, ("engel", "shares")) == "shares":
            return _plot_shares(ax, fit.shares, fit.weights, self._members)
        if fit.binned is None:
            raise stored_without("the binned data")
        return _plot_curves(ax, fit.binned, self._members)

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        test, fit = self.flatness_test(), self._fit
        facts = [("Shares only", ", ".join(fit.terms[-fit.factors :]))] if fit.factors else []
        facts.append(("Flat curves", f"F {decimals(test.stat)}, p-value {pvalue_text(test.pval)}"))
        about_errors = "" if self.cov_type == "none" else "Standard errors are in parentheses. "
        remark = f"{about_errors}The share for {self._members[-1]} is one less the others."
        title = "Resource shares from Engel curves"
        return self._summary_of(title, facts, self._tables(), [remark])

    def _tables(self) -> list[Table]:
        functions, rows = self._names.unique("function"), []
        values = dict(zip(self._names, map(measured, self.params, self.std_errors), strict=True))
        std_errors = {
            name: measured(error, error, "({})") for name, error in self.std_errors.items()
        }
        for term in self._fit.terms:
            rows.append([term, *(values.get((function, term), "") for function in functions)])
            if self.cov_type != "none":
                rows.append(["", *(std_errors.get((function, term), "") for function in functions)])
        shares, spreads = self._fit.shares, []
        for name, share in zip(self._members, shares.T, strict=True):
            centre = mean(share, self._fit.weights)
            spread = np.sqrt(mean((share - centre) ** 2, self._fit.weights))
            cells = (
                decimals(float(cell), 3) for cell in (centre, spread, share.min(), share.max())
            )
            spreads.append([name, *cells, f"{outside(share[:, None]).sum():,}"])
        return [
            Table(["", *functions], [rows]),
            Table(
                ["Resource share", "Mean", "Std. dev.", "Min", "Max", "Not in (0, 1)"], [spreads]
            ),
        ]


# The plots.

_LINES = ("-", "--", ":", "-.")
_COLOURS = _plots.DARK, _plots.ACCENT, _plots.MEDIUM


def _plot_curves(ax: "Axes | None", binned: Floats, members: Sequence[str]) -> "Axes":
    """Each member's mean budget share in bins of expenditure, under the mean of its fit."""
    ax = _plots.axes(
        ax, xlabel="Total expenditure (log scale)", ylabel="Budget share", title="Engel curves"
    )
    totals = np.exp(binned[:, 0])
    observed, fitted = np.split(binned[:, 1:].T, 2)
    styles = zip(members, cycle(_LINES), cycle(_plots.MARKERS), cycle(_COLOURS))
    for member, (name, line, marker, colour) in enumerate(styles):
        name = _plots.literal(name)
        ax.plot(totals, observed[member], marker, color=colour, ms=4, label=f"{name}, binned data")
        ax.plot(totals, fitted[member], line, color=colour, lw=1.2, label=f"{name}, fitted")
    ax.set_xscale("log")
    ticks = sorted({float(f"{tick:.2g}") for tick in np.geomspace(totals[0], totals[-1], 5)})
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.minorticks_off()
    _plots.legend(ax)
    return ax


def _plot_shares(
    ax: "Axes | None", shares: Floats, weights: Floats | None, members: Sequence[str]
) -> "Axes":
    """A histogram of each member's resource share, from (nobs, members)."""
    ax = _plots.axes(
        ax, xlabel="Resource share", ylabel="Share of households", title="Fitted resource shares"
    )
    edges = np.linspace(shares.min() - 0.01, shares.max() + 0.01, 51)
    for member, (name, line) in enumerate(zip(members, cycle(_LINES))):
        counts = np.histogram(shares[:, member], edges, weights=weights)[0]
        ax.stairs(
            counts / counts.sum(),
            edges,
            fill=member == 0,
            color=_plots.DARK if member else _plots.LIGHT,
            linestyle=line,
            linewidth=1.2,
            label=_plots.literal(name),
        )
    ax.axvline(1 / len(members), color=_plots.MEDIUM, linewidth=0.8, label="Equal shares")
    _plots.legend(ax)
    return ax
