"""The MRLATE model: its two constructors."""

from dataclasses import replace
from functools import partial
from typing import Any

from mrlate._errors import InputError, require_flag
from mrlate.base._model import Model
from mrlate.data._arrays import from_arrays
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._scope import caller_scope
from mrlate.data._source import Source
from mrlate.formula import _rules
from mrlate.formula._grammar import Formula, parse_formula, parse_modifiers
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import KINDS, Options
from mrlate.late._estimator import refits_refused
from mrlate.late._migrating import refuse_options
from mrlate.late._results import MRLATEResults
from mrlate.late._score import score_of, with_score
from mrlate.streaming._scan import Scan
from mrlate.streaming._source import ScannedSource, header_of


class MRLATE(Model[MRLATEResults]):
    """The local average treatment effect when treatment is missing or uncertain for some rows.

    This is the estimator of Calvi, Lewbel and Tommasi (2022). With nothing missing it is 2SLS.
    The constructor takes the arguments of linearmodels' ``IV2SLS``; see also `from_formula`.

    Parameters
    ----------
    dependent : Series or array
        The outcome.
    exog : DataFrame, array or None
        The controls. The model has an intercept whether or not they include one.
    endog : Series, DataFrame or array
        One column of 1, 0 or missing; or two, marking the surely treated and surely untreated.
    instruments : Series, DataFrame or array
        One or more instruments.
    weights : Series or array, optional
        Sampling weights.
    adjust, missing_outcome
        As in `from_formula`.
    """

    _cov_types = tuple(KINDS)
    _adjust = False

    def __init__(
        self,
        dependent: Any,
        exog: Any,
        endog: Any,
        instruments: Any,
        *,
        weights: Any = None,
        adjust: bool = False,
        missing_outcome: str = "drop",
    ) -> None:
        self._adjust = require_flag("adjust", adjust)
        formula, frame = from_arrays(dependent, exog, endog, instruments)
        source = Source(checked(formula), frame, {}, weights, treatment="partial")
        self._read(replace(source, add_intercept=True, missing_outcome=missing_outcome))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        interact: str | list[str] | None = None,
        drop_singletons: bool = True,
        adjust: bool = False,
        missing_outcome: str = "drop",
    ) -> "MRLATE":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [d ~ z] | effects"`` or ``"y ~ x | effects | d ~ z"``, where the effects
            are optional. The treatment is one column of 1, 0 or missing, or ``t_a + t_b``, which
            mark the surely treated and the surely untreated.
        data : DataFrame
            A pandas, polars or pyarrow frame, or a `scan` of larger data. It is not changed.
        weights : str, Series or array, optional
            Sampling weights. Rows with a weight of zero are dropped.
        interact : str or list of str, optional
            Terms, such as ``"age + C(region)"``, that the effect and the chance of being
            observed may vary with. They join the controls.
        drop_singletons : bool, default True
            Whether to drop the rows that are alone in a level of an absorbed effect.
        adjust : bool, default False
            Whether to take the controls and effects out of the outcome first. It is recommended
            if there are any: the paper's estimator is biased when they also predict being known.
        missing_outcome : {"drop", "keep"}, default "drop"
            ``"keep"`` counts a row with no outcome as one whose treatment is unknown.

        Returns
        -------
        MRLATE

        Examples
        --------
        >>> from mrlate.datasets import load_401k
        >>> formula = "nettfa ~ 1 + inc + age + marr + fsize + [p401k ~ e401k]"
        >>> MRLATE.from_formula(formula, load_401k()).fit().params.round(4).to_dict()
        {'p401k': 8.4055}
        """
        parsed = checked(parse_formula(formula))
        if interact is not None:
            parsed = replace(parsed, modifiers=parse_modifiers(interact))
        scanned = isinstance(data, Scan)
        source = (partial(ScannedSource, scan=data) if scanned else Source)(
            parsed,
            header_of(data) if scanned else Frame(data),
            caller_scope(),
            weights,
            treatment="partial",
            drop_singletons=drop_singletons,
            missing_outcome=missing_outcome,
        )
        if scanned and (score := score_of(source)):
            source = replace(source, extras={"score": score}, may_lack=("score",))
        model = cls._from_source(source)
        model._adjust = require_flag("adjust", adjust)
        return model

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._source, ScannedSource):
            raise InputError("A model of a scan holds no data to store. Store its results.")
        return super().__getstate__()

    def _refuse_on_a_scan(self, options: Options, clusters: Any, controls: bool) -> None:
        """Refuse errors that need all rows at once, before any is read."""
        kind, draws = options.kind, options.kind in ("bootstrap", "jackknife")
        if kind == "kernel" or (draws and clusters is None):
            raise InputError(
                f"cov_type={kind!r} needs all rows at once{', unless it has clusters=' * draws}. "
                "With a scan, use 'robust' or 'clustered', or 'wild' if clusters are few."
            )
        if draws and (self._adjust or controls or self._source.formula.modifiers):
            raise refits_refused(kind)

    def _prepare(
        self, cov_type: str | None, clusters: Any, given: dict[str, Any]
    ) -> tuple[Design, CovarianceEstimator]:
        refuse_options(given)
        controls = require_flag("controls", given.pop("controls", False))
        if isinstance(self._source, ScannedSource):
            self._refuse_on_a_scan(self._options(cov_type, clusters, given), clusters, controls)
        design, cov_estimator = super()._prepare(cov_type, clusters, given)
        return design, replace(
            cov_estimator, options=replace(cov_estimator.options, controls=controls)
        )

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> MRLATEResults:
        if cov_estimator.options.checks:
            design = with_score(design, self._source)
        return MRLATEResults._of(design, cov_estimator, self._adjust)


def checked(formula: Formula) -> Formula:
    """Require the parts that MR-LATE needs."""
    _rules.require_shape(formula, "MRLATE", "y ~ x + [d ~ z]", treatments=(1, 2))
    _rules.require_instruments(formula, "MRLATE")
    return formula
