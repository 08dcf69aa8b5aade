"""The results of ResourceShares."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mrlate._errors import warn
from mrlate.base._findings import HypothesisTest
from mrlate.base._model_info import ModelInfo
from mrlate.base._results import Results, tidy
from mrlate.data._coding import Coding
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import caller_scope
from mrlate.data._frame import Frame
from mrlate.inference._inference import Inference
from mrlate.linear._matrices import mean
from mrlate.report._formats import Table
from mrlate.report._numbers import decimals, number, probability
from mrlate.shares import _estimator
from mrlate.shares._curves import all_shares
from mrlate.shares._plausibility import outside, outside_notes


class ResourceSharesResults(Results):
    """The results of `ResourceShares`.

    ``params`` is indexed by function and term. The functions are ``share[name]`` for each member
    but the last, whose share is the rest; ``delta[name]`` for each member; and ``beta``.
    """

    _title = "Resource shares from Engel curves"
    _level_names: ClassVar[list[str] | None] = ["function", "term"]
    _row_free = ("kept", "learned")
    _fit: _estimator.SharesFit
    _members: tuple[str, ...]
    _coding: Coding

    @classmethod
    def _of(cls, design: Design, inference: Inference) -> "ResourceSharesResults":
        fit, members = _estimator.estimate(design, inference), design.outcome.names
        functions = [f"share[{name}]" for name in members[:-1]]
        functions += [*(f"delta[{name}]" for name in members), "beta"]
        return cls(
            model=ModelInfo._of(design, [(f, term) for f in functions for term in fit.terms]),
            estimate=fit.coefficients,
            inference=fit.inference,
            sample=design.sample,
            n_params=2 * len(fit.terms),
            notes=fit.notes,
            fit=fit,
            members=members,
            coding=design.coding,
        )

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
            table = self._estimate.values.reshape(-1, len(self._fit.terms))
            table = table[: len(self._members) - 1]
            shares = all_shares(
                table[:, 0] + columns.select(self._fit.kept).values @ table[:, 1:].T
            )
            sample = Sample(frame.index, complete)
            for note in outside_notes(shares, "predicted"):
                warn(note)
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

    def _facts(self) -> list[tuple[str, str]]:
        test = self.flatness_test()
        return [("Flat curves", f"F {decimals(test.stat)}, p-value {probability(test.pval)}")]

    def _tables(self) -> list[Table]:
        terms, rows = self._fit.terms, []
        values, errors = (
            column.reshape(-1, len(terms)).T
            for column in (self._estimate.values, self._estimate.std_errors)
        )
        for term, value, error in zip(terms, values, errors, strict=True):
            rows.append([term, *map(number, value)])
            if self.cov_type != "none":
                rows.append(["", *(f"({number(each)})" for each in error)])
        shares, spreads = self._fit.shares, []
        for name, share in zip(self._members, shares.T, strict=True):
            centre = mean(share, self._fit.weights)
            spread = np.sqrt(mean((share - centre) ** 2, self._fit.weights))
            cells = (
                decimals(float(cell), 3) for cell in (centre, spread, share.min(), share.max())
            )
            spreads.append([name, *cells, f"{outside(share[:, None]).sum():,}"])
        return [
            Table(["", *self._names.unique("function")], [rows]),
            Table(
                ["Resource share", "Mean", "Std. dev.", "Min", "Max", "Not in (0, 1)"], [spreads]
            ),
        ]

    def _remarks(self) -> list[str]:
        errors = "" if self.cov_type == "none" else "Standard errors are in parentheses. "
        return [f"{errors}The share for {self._members[-1]} is one less the others."]
