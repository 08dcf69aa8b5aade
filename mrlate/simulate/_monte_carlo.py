"""Repeat estimators on simulated data, and compare them with the truth."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, listing
from mrlate._typing import Floats
from mrlate._warnings import quietly
from mrlate.base._bootstrap import as_series
from mrlate.data._terms import ScopeError
from mrlate.inference._options import read_level, read_n_jobs, read_reps, read_seed
from mrlate.inference._resampling import generator, has_workers, in_batches
from mrlate.report._fits import confidence_intervals

_RECORDED = ["estimate", "lower", "upper", "has_interval"]  # Of each parameter in each data set.


def monte_carlo(
    design: Callable[..., Any],
    estimators: Callable[[Any], Any] | Mapping[str, Callable[[Any], Any]],
    truth: float | Mapping[Any, float],
    *,
    reps: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Measure the bias, spread and coverage of estimators by simulation.

    Parameters
    ----------
    design : callable
        Called as ``design(seed=...)`` for each data set, as this module's functions can be.
    estimators : callable, or dict of callables
        Each takes a data set and returns results (mrlate's, linearmodels' or statsmodels'), or
        plain numbers, which have no coverage. One of mrlate's errors counts as a failure.
    truth : float or dict
        The true value of every parameter, or those of the parameters to report, by name.
    reps : int, default 1000
        The number of data sets.
    level : float, default 0.95
        The level of the intervals.
    seed : int, optional
        The same seed gives the same results for any ``n_jobs``. It is kept in ``attrs``.
    n_jobs : int, optional
        The number of joblib workers; -1 for all.
    progress : bool, optional
        Whether to show a progress bar. By default long runs do, in a terminal or notebook.

    Returns
    -------
    DataFrame
        For each parameter (and estimator, given a dict): ``mean``, ``median``, ``bias``, ``sd``,
        ``mse``, ``coverage``, the intervals' median ``width``, and the number of data sets in
        which the estimate ``failed`` to exist. An empty interval counts as not covering.

    Examples
    --------
    >>> from mrlate import MRLATE
    >>> from mrlate.simulate import missing_treatment
    >>> fit = lambda data: MRLATE.from_formula("y ~ [t ~ z]", data).fit()
    >>> table = monte_carlo(missing_treatment, fit, truth=1.0, reps=100, seed=1)
    >>> bool(abs(table.loc["t", "bias"]) < 0.1)
    True
    """
    named = estimators if isinstance(estimators, Mapping) else {"": estimators}
    if not (callable(design) and named and all(map(callable, named.values()))):
        raise InputError("The design and each estimator must be functions.")
    reps, seed = read_reps(reps, 2), read_seed(seed)
    experiment = _Experiment(design, named, read_level(level), seed)
    n_jobs = read_n_jobs(n_jobs)
    if has_workers(n_jobs):
        experiment(range(1))  # Only here can a script's name be seen to clash with a term's.
    batches = in_batches(
        experiment, reps, 10, n_jobs=n_jobs, progress=progress, label="Monte Carlo"
    )
    records: dict[tuple[str, Any], list[Any]] = {}  # By estimator and parameter.
    failures: dict[str, str] = {}
    for batch_records, batch_failures in batches:
        failures |= batch_failures
        for key, values in batch_records:
            records.setdefault(key, []).append(values)
    succeeded = {name for name, _ in records}
    for name in named:
        if name not in succeeded:
            raise InputError(f"The estimator {name} failed on every data set: {failures[name]}")
    parameters = [parameter for _, parameter in records]
    truths = truth if isinstance(truth, Mapping | pd.Series) else dict.fromkeys(parameters, truth)
    keys = [
        (name, parameter)
        for name in named
        for estimator, parameter in records
        if estimator == name and parameter in truths
    ]
    if not keys:
        raise InputError(f"truth= names none of the parameters: {listing(parameters)}.")
    table = pd.DataFrame(
        [
            _performance(np.array(records[name, parameter]), truths[parameter], reps)
            for name, parameter in keys
        ],
        pd.MultiIndex.from_tuples(keys, names=["estimator", "parameter"]),
    )
    table = table if isinstance(estimators, Mapping) else table.droplevel("estimator")
    table.attrs["seed"] = seed
    return table


@dataclass(frozen=True)
class _Experiment:
    """Runs every estimator on the data sets of some draws."""

    design: Callable[..., Any]
    estimators: Mapping[str, Callable[[Any], Any]]
    level: float
    seed: int

    def __call__(self, draws: range) -> tuple[list[Any], dict[str, str]]:
        """Each estimator's and parameter's `_RECORDED` values, and each estimator's last error."""
        records, failures = [], {}
        for draw in draws:
            data = self.design(seed=int(generator(self.seed, draw).integers(2**63)))
            for name, estimator in self.estimators.items():
                try:
                    with quietly():
                        rows = self._rows(estimator(data))
                except ScopeError:
                    raise
                except MRLATEError as error:
                    failures[name] = str(error)
                else:
                    records += [((name, parameter), row) for parameter, row in rows]
        return records, failures

    def _rows(self, result: Any) -> Any:
        values = as_series(result)
        has_intervals = hasattr(result, "conf_int") and getattr(result, "cov_type", "") != "none"
        ends: Floats = np.full((len(values), 2), np.nan)
        if has_intervals:
            ends = confidence_intervals(result, self.level)
        rows = np.column_stack([values, ends, np.full(len(values), has_intervals)])
        return zip(values.index, rows, strict=True)


def _performance(records: np.ndarray, truth: float, reps: int) -> dict[str, float]:
    """One row of the table, from a parameter's `_RECORDED` values (data sets, 4)."""
    table = pd.DataFrame(records, columns=_RECORDED)
    estimates, lower, upper = table["estimate"], table["lower"], table["upper"]
    counted = (table["has_interval"] > 0) & (estimates.notna() | lower.notna())
    estimates, widths = estimates.dropna(), (upper - lower).dropna()
    return {
        "mean": estimates.mean(),
        "median": estimates.median(),
        "bias": estimates.mean() - truth,
        "sd": estimates.std(),
        "mse": ((estimates - truth) ** 2).mean(),
        "coverage": ((lower <= truth) & (truth <= upper))[counted].mean(),
        "width": widths.median(),
        "failed": reps - len(estimates),
    }
