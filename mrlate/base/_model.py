"""What all models share: a design built from a source, and the arguments of ``fit``."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import pandas as pd

from mrlate._errors import InputError, MRLATEError
from mrlate._stored._format import Stored
from mrlate._stored._state import Migrated
from mrlate._warnings import about_outcome, warn
from mrlate.base._other_libraries import hinting
from mrlate.base._results import Results
from mrlate.data._design import Design
from mrlate.data._source import Source
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import (
    GENERAL_KINDS,
    SMALL_SAMPLE,
    Options,
    in_our_terms,
    read_options,
    textbook_kind,
)

R = TypeVar("R", bound=Results)
M = TypeVar("M", bound="Model[Any]")


class Model(Stored, Migrated, ABC, Generic[R]):
    """A formula and data that have been checked, ready to be fitted any number of times."""

    if not TYPE_CHECKING:
        __getattr__ = hinting({})

    _cov_types: ClassVar[Collection[str]] = GENERAL_KINDS
    _default_cov_type: ClassVar[str] = SMALL_SAMPLE
    _default_reps: ClassVar[int] = 999
    _takes_judges: ClassVar[bool] = False
    _design: Design
    _textbook_rules: bool  # True if it was stored when textbook errors were the default.

    def __init__(self) -> None:
        raise TypeError(f"Build the model with {type(self).__name__}.from_formula(...).")

    @classmethod
    def _from_source(cls: type[M], source: Source) -> M:
        model = cls.__new__(cls)
        model._read(source)
        return model

    def _read(self, source: Source) -> None:
        if source.formula.judges and not self._takes_judges:
            raise InputError(f"{type(self).__name__} cannot use leave_out(). MRLATE can.")
        self._source, self._textbook_rules = source, False
        self._design = source.draft()

    def _completed(self, design: Design) -> Design:
        """The design with anything that had to wait for its clusters."""
        return design

    def __repr__(self) -> str:
        rows = f"{self._design.nobs:,} rows" if self._design else "on a scan"
        return f"<{type(self).__name__} {self._source.formula.text!r}, {rows}>"

    @property
    def formula(self) -> str:
        """The formula."""
        return self._source.formula.text

    @property
    def notnull(self) -> pd.Series:
        """Whether each row of the data is in use, unless a fit's clusters drop it."""
        if not self._design:
            raise InputError(
                "A model of a scan has no rows until it is fitted. See results.dropped."
            )
        return pd.Series(self._design.sample.used, self._design.sample.index.copy(), copy=True)

    @property
    def isnull(self) -> pd.Series:
        """The reverse of `notnull`."""
        return ~self.notnull

    def fit(
        self,
        *,
        cov_type: str | None = None,
        clusters: Any = None,
        debiased: bool | None = None,
        reps: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        checks: bool = True,
        **options: Any,
    ) -> R:
        """Estimate the model. An option that the chosen ``cov_type`` cannot use is an error.

        Parameters
        ----------
        cov_type : str, optional
            The default is ``"small-sample"``, with or without ``clusters``; for `MinimumBiased` it
            is ``"bootstrap"``. The textbook formulas, as in other libraries, are ``"robust"``,
            ``"unadjusted"``, ``"clustered"`` and ``"kernel"``; linearmodels' aliases, ``"HC0"``,
            and statsmodels' ``"HC1"``, ``"HAC"``, ``"nonrobust"`` and ``"cluster"`` also work.
            There are also ``"jackknife"``, ``"bootstrap"``, ``"none"`` and, for the linear
            estimators, ``"wild"``: clustered errors, with p-values and intervals from the wild
            cluster bootstrap.
        clusters : str, Series, array, list of str or DataFrame, optional
            One set of clusters or, without draws, several. A Series is matched by label.
        debiased : bool, optional
            Whether a textbook formula gets its small-sample factor and a t distribution; by
            default, only if fixed effects are absorbed. Given alone, it selects ``"robust"`` or
            ``"clustered"``.
        reps : int, optional
            The number of bootstrap draws: 999 by default, 500 for `MinimumBiased`, and 9,999 for
            the wild bootstrap.
        seed : int, optional
            The seed of the bootstrap, and of a learner's folds. By default one is chosen; either
            way it is in the results.
        n_jobs : int, optional
            The number of joblib workers for the draws; -1 for all. It changes no result.
        checks : bool, default True
            False skips the model's checks and their warnings, which saves time in a loop. It
            changes no estimate, and the input is checked all the same.
        **options
            ``kernel`` (``"bartlett"``, ``"parzen"`` or ``"qs"``) and ``bandwidth`` (automatic
            by default) for ``"kernel"``; ``progress`` (True or False) for draws, which by
            default show a bar if they take long. For `MRLATE`, ``controls=True`` puts the
            controls' coefficients in ``params``, after the effect. statsmodels' ``cov_kwds``
            may hold ``groups``, ``maxlags`` and ``use_correction``.

        Returns
        -------
        Results
            Of the class that belongs to the model.
        """
        given = {"debiased": debiased, "reps": reps, "seed": seed, "n_jobs": n_jobs, **options}
        clusters, given = self._in_our_terms(clusters, given)
        fit_options = self._options(cov_type, clusters, {**given, "checks": checks})
        return self._run(self._fit, fit_options, clusters)

    def _in_our_terms(self, clusters: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The clusters and the other options of ``fit``, which must not be the model's own."""
        of_model = inspect.signature(self.from_formula).parameters  # type: ignore[attr-defined]
        for name in given.keys() & of_model.keys():
            raise InputError(f"{name}= belongs to the model: give it to from_formula(), not fit().")
        return in_our_terms(clusters, given, self._design.nobs if self._design else 0)

    def _run(
        self, fit: Callable[[Design, CovarianceEstimator], R], options: Options, clusters: Any
    ) -> R:
        """Build the design with its clusters, fit it, and give the warnings."""
        design = self._completed(self._source.build(clusters, self._design))
        if options.kind == "kernel":
            design = self._source.as_series(design)
        cov_estimator = CovarianceEstimator.on(design, options)
        try:
            results = fit(design, cov_estimator)
        except MRLATEError:  # A misread input may well be the cause.
            outcome = " + ".join(design.outcome.names)
            warn(*(about_outcome(warning, outcome) for warning in design.warnings))
            raise
        warn(*results.warnings)
        return results

    def _options(self, cov_type: str | None, clusters: Any, given: dict[str, Any]) -> Options:
        default = self._default_cov_type
        options = read_options(
            cov_type,
            {"clusters": clusters, **given},
            model=type(self).__name__,
            kinds=self._cov_types,
            default="robust" if self._textbook_rules and default == SMALL_SAMPLE else default,
            default_reps=self._default_reps,
        )
        if options.kind == SMALL_SAMPLE and not options.can_wild:  # The estimates are not linear.
            kind = textbook_kind(clusters is not None)
            options = replace(options, kind=kind, debiased=True, by_effective=True)
        return replace(options, textbook_rules=self._textbook_rules)

    @abstractmethod
    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> R:
        """Run the estimator on a design, and hand its output to the results."""
