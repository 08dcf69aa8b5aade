"""Inference across several fits: outcomes, subgroups or specifications."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mrlate._errors import FormulaError, InputError, listing
from mrlate._typing import Floats
from mrlate.base._findings import HypothesisTest
from mrlate.base._matching import Member, stacked
from mrlate.base._removal import ROOM_FOR_DRAWS, remembered, without_rows
from mrlate.base._results import ModelInfo, Results
from mrlate.data._design import Sample
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import SMALL_SAMPLE, read_seed
from mrlate.report import _tables
from mrlate.report._fits import ADJUSTED, Description, describe, fits_in, headed, with_levels
from mrlate.report._tables import Rounded, Table, decimals, pvalue_text, with_error

# All that a fit must remember, for `compare` to show it.
_FOR_TABLES = ("_foot", "_experiment", "_arms_of_each_term", "rsquared", "_zeros")


def joint(
    fits: Any, *, keep: str | Iterable[str] | None = None, seed: int | None = None
) -> "JointResults":
    """The effects of several fits with their joint covariance, and Romano-Wolf p-values.

    Rows are matched by the labels of the data's index, and clusters by theirs. Each fit keeps its
    own estimate, error, p-value and interval.

    Parameters
    ----------
    fits : dict or list
        Results on the same, overlapping or separate rows of one frame, with the same clusters.
        A dict's keys name the effects.
    keep : str or list of str, optional
        The parameters to join. By default they are the treatment effects and, of an OLS fit, all
        slopes.
    seed : int, optional
        For the draws that adjust the p-values. By default one is chosen; it is in the results.

    Returns
    -------
    JointResults

    Examples
    --------
    >>> from mrlate import MRLATE
    >>> from mrlate.datasets import load_401k
    >>> data, formula = load_401k(), "nettfa ~ inc + [p401k ~ e401k]"
    >>> groups = {"married": data[data["marr"] == 1], "single": data[data["marr"] == 0]}
    >>> both = joint({k: MRLATE.from_formula(formula, v).fit() for k, v in groups.items()}, seed=1)
    >>> round(both.wald_test("married = single").pval, 2)
    0.6
    """
    fits = headed(fits._fits if isinstance(fits, JointResults) else fits)
    seed = read_seed(seed)
    for name, fit in fits.items():
        if not isinstance(fit, Results):
            raise InputError(
                f"{name} is a {type(fit).__name__}, and joint() takes mrlate's results. LinearIV "
                "gives OLS and 2SLS."
            )
        fit._require_errors(f"joint(), for {name},")
    kept, members = _kept(fits, keep), {}
    for name, fit in fits.items():
        influence, chosen = fit._influence(), np.isin(fit._plotted(), kept[name])
        influence = influence._replace(values=influence.values[:, chosen])
        members[name] = Member(influence, fit._sample, fit._cov_estimator)
    values, sample, cov_estimator = stacked(members)
    names = []
    for effect in _effects_of(kept):
        is_alone = len(kept[effect.fit]) == 1
        names.append(effect.fit if is_alone else f"{effect.fit}: {effect.parameter}")
    separate = _effect_rows(fits, kept, 0.95)
    together = cov_estimator.estimate(separate["estimate"].to_numpy(), influence=values)
    spreads = np.where(together.std_errors > 0, together.std_errors, np.inf)
    correlation = np.nan_to_num(together.cov / np.outer(spreads, spreads))
    np.fill_diagonal(correlation, 1)
    std_errors = separate["std_error"].to_numpy()
    # Tests across fits have no wild bootstrap, so they take a t distribution in its place.
    df = min(
        fit._cov_estimator.fewest_clusters - 1 if fit.cov_type == "wild" else fit._estimate.df
        for fit in fits.values()
    )
    debiased = all(fit.debiased or fit.cov_type == "jackknife" for fit in fits.values())
    outcomes = ", ".join(dict.fromkeys(fit.model.endog_names for fit in fits.values()))
    options = replace(cov_estimator.options, debiased=debiased, seed=seed)
    cov_estimator = replace(cov_estimator, options=options)
    estimate = Estimate(together.values, correlation * np.outer(std_errors, std_errors), df=df)
    if all(fit._cov_estimator.is_small_sample for fit in fits.values()):
        cov_estimator = replace(cov_estimator, options=replace(options, kind=SMALL_SAMPLE))
        each_df = [fit._estimate.each_df[_positions(fit, kept[name])] for name, fit in fits.items()]
        estimate = estimate.with_df(np.concatenate(each_df))
    return JointResults(
        model=ModelInfo("", outcomes, tuple(names)),
        estimate=estimate,
        cov_estimator=cov_estimator,
        sample=sample,
        fits=fits,
        kept=kept,
        adjusted=tuple(romano_wolf(separate["pvalue"].to_numpy(), correlation, seed).tolist()),
    )


class _Effect(NamedTuple):
    """One treatment effect, by the names of its fit and of its parameter."""

    fit: str
    parameter: str


class JointResults(Results):
    """The results of `joint`. `compare` shows its fits, with their adjusted p-values.

    ``params`` holds each fit's effect under the fit's name or, if it has several, as
    ``"name: parameter"``. ``cov`` has the fits' own variances. ``nobs`` counts the rows that any
    fit uses. In a restriction, put a name such as ``(1)`` or ``Ever screened`` in backticks.
    """

    _fits: dict[str, Results]
    _adjusted: tuple[float, ...]
    _kept_by_fit: dict[str, list[str]] | None = None

    def __init__(
        self,
        *,
        model: ModelInfo,
        estimate: Estimate,
        cov_estimator: CovarianceEstimator,
        sample: Sample,
        fits: dict[str, Results],
        kept: dict[str, list[str]],
        adjusted: tuple[float, ...],
    ) -> None:
        super().__init__(
            model=model,
            estimate=estimate,
            cov_estimator=cov_estimator,
            sample=sample,
            n_params=len(adjusted),
            warnings=(),
        )
        self._hold(_fits=fits, _kept_by_fit=kept, _adjusted=adjusted)

    @property
    def pvalues(self) -> pd.Series:
        """Each fit's own p-value."""
        return self._series(
            _effect_rows(self._fits, self._kept, 0.95)["pvalue"].to_numpy(), "pvalue"
        )

    @property
    def adjusted_pvalues(self) -> pd.Series:
        """Romano and Wolf's step-down p-values, which bound the chance of any false rejection."""
        return self._series(self._adjusted, "adjusted_pvalue")

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each fit's own row of ``tidy()``, and its ``adjusted_pvalue``.

        Parameters
        ----------
        level : float, default 0.95
            The level of the intervals, each of which covers its own effect.

        Returns
        -------
        DataFrame
        """
        table = _effect_rows(self._fits, self._kept, level).set_axis(self._names)
        return table.assign(adjusted_pvalue=self._adjusted)

    def _restrictions_in(
        self, restriction: Any, value: Any, formula: Any = None
    ) -> tuple[Floats, Floats, str]:
        for given in restriction, formula:
            for text in given if isinstance(given, list | Mapping) else [given]:
                if isinstance(text, str):
                    _require_quoted(text, self._names)
        return super()._restrictions_in(restriction, value, formula)

    def remove_data(self) -> "JointResults":
        """A copy that holds no rows, in itself or in its fits. See `Results.remove_data`."""
        if self._answers is not None:
            return self
        stripped, room = without_rows(self, 0), ROOM_FOR_DRAWS // len(self._fits)
        fits = {name: without_rows(fit, room, _FOR_TABLES) for name, fit in self._fits.items()}
        vars(stripped)["_fits"] = fits
        return stripped

    def _intervals(self, level: float, method: str | None) -> Any:
        intervals = [
            fit._intervals(level, method)[_positions(fit, self._kept[name])]
            for name, fit in self._fits.items()
        ]
        return np.vstack(intervals)

    @property
    def _kept(self) -> dict[str, list[str]]:
        """Each fit's parameters that are joined."""
        return self._kept_by_fit or _kept(self._fits, None)

    def _tested(self, matrix: Floats, target: Floats, null: str) -> HypothesisTest:
        """Restrictions on one fit are left to it, so that they agree with its own tests."""
        owners = np.array([effect.fit for effect in _effects_of(self._kept)])
        involved = set(owners[matrix.any(axis=0)])
        if len(involved) != 1:
            return super()._tested(matrix, target, null)
        name = involved.pop()
        fit = self._fits[name]
        on_params = np.zeros((len(matrix), len(fit.params)))
        on_params[:, _positions(fit, self._kept[name])] = matrix[:, owners == name]
        return fit._tested(on_params, target, null)

    def _reported(self, level: float = 0.95) -> pd.DataFrame:
        return self.tidy(level=level).drop(columns="adjusted_pvalue")

    def _common_facts(self) -> list[_tables.Fact]:
        return [("Fits", f"{len(self._fits):,}"), ("Observations", f"{self.nobs:,} in any fit")]

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        rows = [
            [
                str(name),
                *with_error(row.estimate, row.std_error),
                *(Rounded.of(pvalue_text(p), p) for p in (row.pvalue, row.adjusted_pvalue)),
                f"{self._fits[effect.fit].nobs:,}",
            ]
            for effect, (name, row) in zip(
                _effects_of(self._kept), self.tidy().iterrows(), strict=True
            )
        ]
        table = Table(["", "Estimate", "Std. err.", "p-value", "Adjusted", "Rows"], [rows])
        remarks = [
            "The errors and p-values are each fit's own.",
            f"Adjusted: Romano and Wolf's step-down, from {DRAWS:,} draws with seed {self.seed}.",
        ]
        warned = [name for name, fit in self._fits.items() if fit.warnings]
        if warned:
            remarks.append(f"See the warnings of {', '.join(warned)}.")
        return self._summary_of("Joint inference", [], [table], remarks)


def _require_quoted(restriction: str, names: Iterable[str]) -> None:
    """Fits are often named (1) or 2019, which a restriction would read as numbers."""
    bare = re.sub("`[^`]*`", "", restriction)
    for name in names:
        if not name.isidentifier() and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            message = f"In {restriction!r}, put the name {name} in backticks: `{name}`."
            if name.isdigit():
                message += f" If you mean the number, write {name}.0."
            raise FormulaError(message)


def _kept(fits: Mapping[str, Results], keep: Any) -> dict[str, list[str]]:
    """Each fit's effects or, if some are named, those among them."""
    kept = {name: fit._plotted() for name, fit in fits.items()}
    if keep is None:
        return kept
    for name, effects in kept.items():
        wanted = with_levels(keep, effects)
        kept[name] = [effect for effect in effects if effect in wanted]
        if not kept[name]:
            raise InputError(f"keep= names none of the effects of {name}: {listing(effects)}.")
    return kept


def _effects_of(kept: Mapping[str, list[str]]) -> list[_Effect]:
    return [_Effect(name, parameter) for name in kept for parameter in kept[name]]


def _positions(fit: Results, parameters: list[str]) -> list[int]:
    return [fit._plotted_positions[fit._plotted().index(name)] for name in parameters]


def _effect_rows(
    fits: Mapping[str, Results], kept: Mapping[str, list[str]], level: float
) -> pd.DataFrame:
    """Those rows of each fit's ``tidy()``."""
    tables = (fit.tidy(level=level).iloc[_positions(fit, kept[name])] for name, fit in fits.items())
    return pd.concat(tables)


class _Adjusted(NamedTuple):
    """A fit, with more to say at the foot of a table."""

    fit: Results
    facts: dict[str, str]


@fits_in.register
def _fits_in(results: JointResults) -> dict[str, _Adjusted]:
    adjusted = {name: _Adjusted(fit, {}) for name, fit in results._fits.items()}
    for effect, pvalue in zip(_effects_of(results._kept), results._adjusted, strict=True):
        facts = adjusted[effect.fit].facts
        which = f": {effect.parameter}" if len(results._kept[effect.fit]) > 1 else ""
        facts[ADJUSTED + which] = decimals(pvalue, 3) if pvalue >= 0.001 else "<0.001"
    return adjusted


@describe.register
def _describe(adjusted: _Adjusted, level: float) -> Description:
    description = describe(adjusted.fit, level)
    assert description is not None
    return replace(description, facts=adjusted.facts | description.facts)


# P-values adjusted for testing several hypotheses, by Romano and Wolf's (2005) step-down.

DRAWS = 100_000
_BATCH = 10_000
_FEWEST = 20  # Draws beyond a score, below which their share is too noisy to use.


def romano_wolf(pvalues: Floats, correlation: Floats, seed: int) -> Floats:
    """The chance that the largest of the scores still in play exceeds each one.

    Each p-value becomes a normal score, so it may have come from any test. The result lies between
    that p-value and Holm's. A NaN stays, and is not counted among the hypotheses.
    """
    order = np.argsort(pvalues, kind="stable")[: np.count_nonzero(~np.isnan(pvalues))]
    ranked, random = pvalues[order], np.random.default_rng(seed)
    roots, vectors = np.linalg.eigh(correlation[np.ix_(order, order)])
    root = (vectors * np.sqrt(np.maximum(roots, 0))) @ vectors.T
    scores, beyond = -special.ndtri(ranked / 2), np.zeros(len(order))
    for _ in range(DRAWS // _BATCH):
        draws = np.abs(random.standard_normal((_BATCH, len(order))) @ root)
        largest_left = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
        beyond += (largest_left >= scores).sum(axis=0)
    holm = np.minimum(ranked * np.arange(len(order), 0, -1), 1)
    steps = np.where(beyond < _FEWEST, holm, np.clip(beyond / DRAWS, ranked, holm))
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.maximum.accumulate(steps)
    return adjusted
