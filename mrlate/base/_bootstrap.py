"""Resample a user's whole pipeline, from the raw frames to the final numbers."""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from mrlate._errors import InputError, MRLATEError, counted, listing
from mrlate._typing import Floats, Integers
from mrlate._warnings import WarningText, quietly, warn
from mrlate.base._removal import remembered
from mrlate.base._results import ModelInfo, Results
from mrlate.data._design import Design, Sample
from mrlate.data._frame import Frame
from mrlate.data._groups import read_clusters
from mrlate.data._terms import ScopeError
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import read_options
from mrlate.inference._reliability import about_the_errors
from mrlate.inference._resampling import ResamplingPlan, generator
from mrlate.linear._blocks import Rows
from mrlate.linear._groups import Groups
from mrlate.report import _tables


class BootstrapResults(Results):
    """The results of `mrlate.bootstrap`: the statistic, its draws, errors and intervals.

    With several frames, ``nobs``, ``sample`` and ``dropped`` describe the first.
    """

    @remembered
    def _summary_parts(self) -> tuple[Any, ...]:
        table = _tables.estimates_table("", self._estimate.df, _tables.estimate_rows(self.tidy()))
        return self._summary_of("Bootstrap of a statistic", [], [table], [])


def bootstrap(
    statistic: Callable[..., Any],
    data: Any,
    *,
    reps: int = 999,
    clusters: Any = None,
    copy_id: str | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BootstrapResults:
    """Bootstrap any function of the data, such as a score followed by the effect that it defines.

    Parameters
    ----------
    statistic : callable
        Takes a frame (one argument for each frame in ``data``) and returns a number, an array,
        a dict, a Series, or results with ``params``. A draw in which it raises one of mrlate's
        errors or returns NaN is counted as degenerate; any other error stops the run.
        A model with ``leave_out()`` leaves a row's copies out with it, and finds them by the
        frame's index, which the statistic must keep.
    data : frame, or list of frames
        Several frames, such as two surveys, are resampled independently. Weights and all else
        must come from the frame itself. A draw of a pandas frame keeps an index of dates or with
        names or levels, and adds a last level that numbers the rows if that does not change the
        statistic. Any other index is replaced by a fresh one.
    reps : int, default 999
        The number of draws.
    clusters : str, Series or array, optional
        Resample whole clusters; with several frames, a list with one entry (or None) for each.
    copy_id : str, optional
        The name of a new column that numbers the clusters of each draw, so that two copies of one
        cluster can be told apart. The data's own columns are never changed.
    seed : int, optional
        The same seed gives the same draws for any ``n_jobs``, and the same rows as
        ``fit(cov_type="bootstrap")`` if the model drops none. By default one is chosen.
    n_jobs : int, optional
        The number of joblib workers; -1 for all.
    progress : bool, optional
        Whether to show a progress bar. By default long runs do, in a terminal or notebook.

    Returns
    -------
    BootstrapResults

    Examples
    --------
    >>> frame = pd.DataFrame({"y": np.arange(100.0)})
    >>> result = bootstrap(lambda rows: rows["y"].mean(), frame, reps=200, seed=1)
    >>> round(float(result.std_errors.iloc[0]))
    3
    """
    if not callable(statistic):
        raise InputError("The first argument must be a function of the data.")
    given = {"reps": reps, "seed": seed, "n_jobs": n_jobs, "progress": progress}
    options = read_options("bootstrap", given, model="bootstrap", kinds=["bootstrap"])
    frames, ways = [data], [clusters]
    if isinstance(data, list | tuple):
        frames = list(data)
        ways = [None] * len(data) if clusters is None else clusters
        if not frames or not isinstance(ways, list | tuple) or len(ways) != len(frames):
            raise InputError("With several frames, clusters= must list one entry for each.")
    surveys = [_Survey.read(frame, way, copy_id) for frame, way in zip(frames, ways, strict=True)]
    if copy_id is not None and not any(survey.clusters for survey in surveys):
        raise InputError("copy_id= numbers the copies of clusters, so it needs clusters=.")
    cov_estimators = []
    for survey in surveys:
        bound = CovarianceEstimator(options, len(survey.index), survey.clusters)
        cov_estimators.append(bound.with_effective_clusters(Rows(len(survey.index))))
    values = as_series(statistic(*(survey.take(None).frame for survey in surveys)))
    surveys = _with_unique_labels(surveys, statistic, values)
    plans = [cov_estimator.plan for cov_estimator in cov_estimators]
    pipeline = _Pipeline(statistic, surveys, plans, values.index)
    estimate = cov_estimators[0].estimate(values.to_numpy(), replicators=[lambda _: pipeline])
    warnings: list[WarningText] = []
    for survey in surveys:
        warnings += survey.warnings
    about_errors = []
    for cov_estimator in cov_estimators:
        about_errors += about_the_errors(cov_estimator, estimate)
    warnings += dict.fromkeys(about_errors)
    if not estimate.std_errors.any():
        raise InputError(
            "The statistic is the same in every draw, so the bootstrap cannot measure its error. "
            "Compute it from the frame that your function is given, and not from the original."
        )
    name = getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic")
    results = BootstrapResults(
        model=ModelInfo("", name, tuple(values.index)),
        estimate=estimate,
        cov_estimator=cov_estimators[0],
        sample=Sample(surveys[0].index, np.ones(cov_estimators[0].nobs, dtype=bool)),
        n_params=len(values),
        warnings=warnings,
    )
    warn(*results.warnings)
    return results


@dataclass(frozen=True)
class _Survey:
    """One frame, and how to draw rows from it."""

    data: Any
    index: pd.Index
    clusters: tuple[Groups, ...]
    copy_id: str | None
    warnings: tuple[WarningText, ...]
    numbers_rows: bool = False

    @classmethod
    def read(cls, data: Any, clusters: Any, copy_id: str | None) -> "_Survey":
        frame = Frame(data)
        if not len(frame):
            raise InputError("The data have no rows.")
        ways = read_clusters(clusters, frame)
        for way in ways:
            missing = int((way.codes < 0).sum())
            if missing:
                raise InputError(
                    f"The cluster {way.name!r} is missing in {counted(missing, 'row')}. "
                    "Drop those rows, or give them a cluster."
                )
        groups = tuple(Groups.from_codes(way.name, way.codes) for way in ways)
        if groups and copy_id is not None and (copy_id in frame or not isinstance(copy_id, str)):
            raise InputError(f"copy_id={copy_id!r} must be a name that the data do not have.")
        warnings = tuple(warning for way in ways for warning in way.warnings)
        return cls(frame.data, frame.index, groups, copy_id, warnings)

    def take(self, picks: Integers | None) -> "_Drawn":
        """A new frame of the picked units; of all rows, as they are, for None."""
        rows = np.arange(len(self.index)) if picks is None else picks
        labels = {}
        if self.clusters:
            copy_ids = self.clusters[0].codes
            if picks is not None:
                rows, copy_ids = _rows_of_clusters(self.clusters[0].codes, picks)
            if self.copy_id:
                labels[self.copy_id] = copy_ids
        if isinstance(self.data, pd.DataFrame):
            drawn = self.data.take(rows).assign(**labels)
            if picks is not None and not _has_levels(drawn.index):
                drawn = drawn.reset_index(drop=True)
            elif self.numbers_rows:
                drawn = drawn.set_index(pd.RangeIndex(len(drawn)), append=True)
            return _Drawn(drawn, drawn.index, rows)
        backend = self.data.implementation
        series = [nw.new_series(name, ids, backend=backend) for name, ids in labels.items()]
        drawn = self.data[rows].with_columns(*series).to_native()
        return _Drawn(drawn, pd.RangeIndex(len(rows)), rows)


class _Drawn(NamedTuple):
    """A frame of a draw, with its rows' labels and their positions in the data."""

    frame: Any
    labels: pd.Index
    origins: Integers

    def copies(self, design: Design) -> Groups | None:
        """A design's rows by their origin; None unless their labels lead to rows that are alike."""
        index, used = design.sample.index, design.sample.used
        if index.equals(self.labels):
            places = np.flatnonzero(used)
        elif self.labels.is_unique and index.nlevels == self.labels.nlevels:
            places = self.labels.get_indexer(index[used])
        else:
            return None
        return _if_alike(design, self.origins[places]) if places.min() >= 0 else None


def _if_alike(design: Design, origins: Integers) -> Groups | None:
    """The rows by their origins (nobs,), if all of one origin have one outcome and treatment."""
    copies = Groups.from_codes("copies", origins)
    some_row = np.empty(copies.count, np.intp)
    some_row[copies.codes] = np.arange(design.nobs)
    are_alike = (
        np.allclose(values, values[some_row[copies.codes]], 1e-9, 0, equal_nan=True)
        for values in (design.outcome.values, design.treatment.values)
    )
    return copies if all(are_alike) else None


_DRAWN: ContextVar[tuple[_Drawn, ...]] = ContextVar("drawn", default=())


class _UntracedError(InputError):
    """The copies of a row cannot be found. No other draw would mend that."""


def copies_in(design: Design) -> Groups | None:
    """The rows that are copies of one, in a draw of `bootstrap` or of the caller's own; or None."""
    drawn, index = _DRAWN.get(), design.sample.index
    if not drawn and index.is_unique:
        return None
    if not drawn:
        own = _if_alike(design, index.factorize(use_na_sentinel=False)[0][design.sample.used])
        # With few outcomes, they may as well be different cases, from a table of counts.
        return own if own and 2 * len(np.unique(design.outcome.values)) > own.count else None
    for each in drawn:
        if copies := each.copies(design):
            return copies
    raise _UntracedError(
        "A draw has several copies of a row, which leave_out() must leave out together, but the "
        "statistic's frame no longer shows which they are. Keep its index, and choose rows with "
        "subset=; or use fit(cov_type='bootstrap')."
    )


def _rows_of_clusters(codes: Integers, picks: Integers) -> tuple[Integers, Integers]:
    """The rows of the picked clusters, in turn, and for each the number of its pick.

    ``codes`` (nobs,) is each row's cluster, and ``picks`` (clusters,) may repeat some.
    """
    sizes = np.bincount(codes)
    by_cluster = np.argsort(codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    drawn_sizes = sizes[picks]
    drawn_starts = np.cumsum(drawn_sizes) - drawn_sizes
    pick = np.repeat(np.arange(len(picks)), drawn_sizes)
    within = np.arange(len(pick)) - drawn_starts[pick]
    return by_cluster[starts[picks][pick] + within], pick


def _has_levels(index: pd.Index) -> bool:
    return index.nlevels > 1 or index.name is not None or isinstance(index, pd.DatetimeIndex)


def _with_unique_labels(
    surveys: list[_Survey], statistic: Callable[..., Any], values: pd.Series
) -> list[_Survey]:
    """Add a last level that numbers the rows of a draw, unless the statistic would notice.

    A draw repeats its labels, and a join on repeated labels would multiply rows unannounced.
    """
    numbered = [replace(survey, numbers_rows=_has_levels(survey.index)) for survey in surveys]
    if any(survey.numbers_rows for survey in numbered):
        with quietly(), suppress(Exception):  # It is the caller's code, and may raise anything.
            repeated = as_series(statistic(*(survey.take(None).frame for survey in numbered)))
            if repeated.index.equals(values.index) and np.allclose(repeated, values, 1e-9, 0):
                return numbered
    return surveys


@dataclass(frozen=True)
class _Pipeline:
    """Computes the statistic on some draws of the frames: (draws, k), with NaN where it fails."""

    statistic: Callable[..., Any]
    surveys: list[_Survey]
    plans: list[ResamplingPlan]
    names: pd.Index
    batch_size: int = 5

    def __call__(self, draws: range) -> Floats:
        return np.array([self._one(draw) for draw in draws])

    def _one(self, draw: int) -> Floats:
        # One stream serves the frames in turn, so the first is drawn as a model would draw it.
        random = generator(self.plans[0].seed or 0, draw)
        picks = [random.integers(plan.units, size=plan.units) for plan in self.plans]
        drawn = tuple(map(_Survey.take, self.surveys, picks))
        token = _DRAWN.set(drawn)
        try:
            with quietly():
                values = as_series(self.statistic(*(each.frame for each in drawn)))
        except (ScopeError, _UntracedError):
            raise
        except MRLATEError:
            return np.full(len(self.names), np.nan)
        finally:
            _DRAWN.reset(token)
        unlabelled = values.index[0] in ("statistic", "statistic[0]")
        if unlabelled and not values.index.equals(self.names):
            raise InputError(
                f"The statistic returned {len(self.names)} values on the data and {len(values)} "
                "in a draw. Return a Series or a dict, so that they can be matched by name."
            )
        return values.reindex(self.names).to_numpy()


def as_series(result: Any) -> pd.Series:
    """What a user's function returned, as named numbers."""
    result = getattr(result, "params", result)
    try:
        if isinstance(result, pd.Series | dict):
            values = pd.Series(result, dtype=float)
        else:
            array = np.atleast_1d(np.asarray(result, dtype=float))
            (size,) = array.shape  # A matrix raises ValueError.
            names = ["statistic"] if size == 1 else [f"statistic[{i}]" for i in range(size)]
            values = pd.Series(array, names)
    except (TypeError, ValueError):
        values = None
    if result is None or values is None or values.empty:
        raise InputError(
            "The statistic must return a number, a vector, a dict, a Series or results with "
            f"params, not {type(result).__name__}."
        )
    if not values.index.is_unique:
        repeated = values.index[values.index.duplicated()]
        raise InputError(f"The statistic returned several values named {listing(repeated)}.")
    return values
