"""What the IV models share: the parts that a formula needs, and data that may be a scan."""

from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from typing import Any, ClassVar

from mrlate import _formula
from mrlate._errors import InputError
from mrlate._formula import Formula
from mrlate._stored._state import attributes
from mrlate._warnings import WarningText
from mrlate.base._model import Model, R
from mrlate.data._cohort import Cohort, read_cohort
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import KINDS, Options
from mrlate.iv._leave_out import known_contrast, with_leave_out
from mrlate.iv._two_stage import refits_refused
from mrlate.linear._blocks import on_threads
from mrlate.streaming._scan import Scan
from mrlate.streaming._source import ScannedSource, header_of


class IVModel(Model[R]):
    """A linear IV model, which has every kind of covariance."""

    _cov_types = tuple(KINDS)
    _takes_judges = True
    _is_in_passes: ClassVar[bool] = False  # Whether all its heavy work is, but for any draws.
    _treatment_columns: ClassVar[Collection[int]] = (1,)  # How many a formula may have.

    @classmethod
    def _checked(cls, formula: Formula) -> Formula:
        """Require one outcome, a treatment and an instrument."""
        _formula.require_shape(formula, cls.__name__, "y ~ x + [d ~ z]", cls._treatment_columns)
        _formula.require_instruments(formula, cls.__name__)
        return formula

    def _completed(self, design: Design) -> Design:
        return with_leave_out(design, known_contrast)

    def _run(
        self, fit: Callable[[Design, CovarianceEstimator], R], options: Options, clusters: Any
    ) -> R:
        def with_cohort(design: Design, cov_estimator: CovarianceEstimator) -> R:
            results: Any = fit(design, cov_estimator)
            cohort = read_cohort(self._source, clusters, design)
            results._add_cohort(cohort, self._about_cohort(cohort) if cohort else [])
            return results

        is_in_passes = self._is_in_passes and options.kind not in ("bootstrap", "jackknife", "wild")
        with on_threads() if is_in_passes else nullcontext():
            return super()._run(with_cohort, options, clusters)

    def _about_cohort(self, cohort: Cohort) -> list[WarningText]:
        """The model's own warnings about the rows without an outcome."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._source, ScannedSource):
            raise InputError("A model of a scan holds no data to store. Store its results.")
        return attributes(self)

    def _refuse_on_a_scan(self, options: Options, clusters: Any, refits: bool) -> None:
        """Refuse errors that need all rows at once, before any is read."""
        if not isinstance(self._source, ScannedSource):
            return
        resamples = options.kind in ("bootstrap", "jackknife")
        if options.kind == "kernel" or (resamples and clusters is None):
            unless = ", unless it has clusters=" if resamples else ""
            raise InputError(
                f"cov_type={options.kind!r} needs all rows at once{unless}. With a scan, use "
                "the default errors, or cov_type='wild'."
            )
        if resamples and refits:
            raise refits_refused(options.kind)


def source_with_gaps(
    formula: Formula, frame: Frame, scope: Mapping[str, Any], extras: Mapping[str, Any], **rest: Any
) -> Source:
    """The source of a model whose treatment and ``extras`` may be missing without costing a row."""
    lacking = tuple(extras)
    return Source(
        formula, frame, scope, extras=extras, treatment="partial", may_lack=lacking, **rest
    )


def source_of(
    formula: Formula, data: Any, scope: Mapping[str, Any], subset: Any, **arguments: Any
) -> Source:
    """The source of a model that can fit a scan as well as a frame."""
    if isinstance(data, Scan):
        if subset is not None:
            raise InputError("A scan has no subset=. Filter the rows in a polars or DuckDB query.")
        if formula.judges and not callable(scope.get("leave_out")):
            raise InputError(
                "leave_out() needs all rows at once. Read the model's columns into a frame or, if "
                "they are too large, compute the instrument in your query and name its column."
            )
        return ScannedSource(formula, header_of(data), scope, scan=data, **arguments)
    return Source(formula, Frame(data, subset), scope, **arguments)
