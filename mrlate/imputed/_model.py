"""The ImputedIV model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from mrlate._errors import EstimationError, InputError, MissingExtraError, require_choice
from mrlate._formula import parse_formula
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data._cohort import Cohort
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._proxies import predictor_columns, require_where_unknown
from mrlate.data._source import OUTCOME
from mrlate.data._terms import caller_scope
from mrlate.imputed._estimator import ImputedEstimator, run_checks
from mrlate.imputed._predictors import about_blank_groups, without_blank_groups
from mrlate.imputed._results import ImputedIVResults
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import Options, read_seed
from mrlate.iv._first_stage import rows_with_outcome, with_one_treatment
from mrlate.iv._model import IVModel, source_with_gaps


class ImputedIV(IVModel[ImputedIVResults]):
    """Doubly robust 2SLS for a binary treatment, or an outcome, that is missing at random.

    Being known may depend on anything observed, such as the instrument, the outcome or the period,
    but given those not on what is missing. Build the model with `from_formula`.
    """

    _treatment_columns = (1, 2)
    _learner: Any = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        predictors: Any = None,
        learner: Any = None,
        weights: Any = None,
        drop_singletons: bool = True,
        missing_outcome: str = "impute",
        subset: Any = None,
        **others: Any,
    ) -> "ImputedIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [d ~ z] | g"``, as for `MRLATE`. The treatment is 1, 0 or missing.
        data : DataFrame
            A pandas, polars or pyarrow frame. It is not changed.
        predictors : str, list of str, Series or DataFrame, optional
            More terms that may predict what is missing, or being known, such as a proxy or an
            earlier report. They may have gaps, and may be affected by the instrument.
        learner : scikit-learn classifier, optional
            Cross-fitted, to find patterns that the logits miss. ``fit(seed=)`` then fixes its
            folds. It needs the extra ``ml``.
        weights : str, Series or array, optional
            Sampling weights. Rows with a weight of zero are dropped.
        drop_singletons : bool, default True
            Whether to drop the rows that are alone in a level of an absorbed effect.
        missing_outcome : {"impute", "drop"}, default "impute"
            Whether a missing outcome is filled in too, or costs its row.
        subset : Series or array, optional
            The rows to use: True or False for each, or their labels.

        Returns
        -------
        ImputedIV

        Examples
        --------
        >>> from mrlate.simulate import nonresponse
        >>> data = nonresponse(100_000, on_outcome=0.5, on_instrument=1, seed=1)
        >>> ImputedIV.from_formula("y ~ x + [d ~ z]", data).fit().params.round(1).to_dict()
        {'d': 1.0}
        """
        refuse_arguments(others, cls.from_formula)
        parsed = cls._checked(parse_formula(formula))
        frame, scope = Frame(data, subset), caller_scope()
        extras = {} if predictors is None else predictor_columns(predictors, parsed, frame, scope)
        source = source_with_gaps(
            parsed, frame, scope, extras, weights=weights, drop_singletons=drop_singletons
        )
        if require_choice("missing_outcome", missing_outcome, ("impute", "drop")) == "impute":
            source = replace(source, may_lack=(*source.may_lack, OUTCOME))
        model = cls._from_source(source)
        model._learner = None if learner is None else unfitted(learner)
        return model

    def _options(self, cov_type: str | None, clusters: Any, given: dict[str, Any]) -> Options:
        seed = read_seed(given.pop("seed"))
        options = super()._options(cov_type, clusters, given)
        options = replace(options, seed=None if options.seed is None else seed)
        return replace(options, learner_seed=None if self._learner is None else seed)

    def _completed(self, design: Design) -> Design:
        design = with_one_treatment(design)
        return super()._completed(design if self._textbook_rules else without_blank_groups(design))

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> ImputedIVResults:
        options, learn, has_y = cov_estimator.options, None, rows_with_outcome(design)
        extras = {role: values[has_y] for role, values in design.extras.items()}
        require_where_unknown(extras, design.treatment.values[has_y, 0])
        if options.learner_seed is not None:
            learn = partial(learned_log_odds, self._learner, options.learner_seed)
        try:
            estimator = ImputedEstimator(design, learn, options.textbook_rules)
        except InputError as error:
            raise InputError(f"{error} {about_blank_groups(design)}".rstrip()) from None
        fit = estimator.fit(cov_estimator)
        found = run_checks(estimator, fit) if options.checks else []
        estimator.data.rows.stop_caching()
        return ImputedIVResults(design, fit, found, estimator)

    def _about_cohort(self, cohort: Cohort) -> list[WarningText]:
        if not (cohort.left_out and OUTCOME in self._source.may_lack):
            return []
        text = (
            f"Rows without an outcome were dropped, and not filled in, since they lack "
            f"{', '.join(cohort.left_out)} too. What was measured in the follow-up cannot be a "
            "control or a weight here: leave it out, or give missing_outcome='drop'."
        )
        return [WarningText("outcomes-not-filled", AssumptionWarning, text)]


# A classifier of the caller's, cross-fitted. Its log odds are one more predictor in each logit.

FOLDS = 5
_LEAST = 0.01  # Of a probability. Used raw, boosting and forests make the estimate far noisier.
_OF_PARTS = "get_params", "get_n_splits"


def unfitted(learner: Any) -> Any:
    """A copy of a classifier, with its settings and nothing that it has learned."""
    try:
        from sklearn.base import DensityMixin, clone, is_classifier
    except ImportError as error:
        raise MissingExtraError(
            "learner= needs scikit-learn, which comes with the extra 'ml' (mrlate[ml]). Run "
            "pip install scikit-learn."
        ) from error
    parts = list(_parts(learner))
    # A stack has predict_proba only once it is fitted. That of a mixture is not of the classes.
    is_stack = any(hasattr(part, "final_estimator") for part in parts)
    is_mixture = any(isinstance(part, DensityMixin) for part in parts)
    predicts = is_stack or hasattr(learner, "predict_proba")
    if isinstance(learner, type) or not predicts or (is_mixture and not is_classifier(learner)):
        raise InputError(
            "learner= takes a scikit-learn classifier that has predict_proba, such as "
            f"HistGradientBoostingClassifier(), not {learner!r}."
        )
    return clone(learner, safe=False)


def _parts(setting: Any) -> Iterator[Any]:
    """The estimators and splitters in a learner. ``get_params`` misses those of grids and folds."""
    inner = setting if isinstance(setting, list | tuple) else ()
    if isinstance(setting, dict):
        inner = [*setting.values()]
    elif not isinstance(setting, type) and any(hasattr(setting, name) for name in _OF_PARTS):
        yield setting
        inner = [*getattr(setting, "__dict__", {}).values()]
    for each in inner:
        yield from _parts(each)


def learned_log_odds(
    learner: Any, seed: int, design: Design, features: dict[str, Floats], y: Mask, used: Mask
) -> Floats:
    """Those of y (nobs,), from the ``used`` rows outside each row's fold."""
    learner = unfitted(learner)
    for part in _parts(learner):
        for name, value in list(getattr(part, "__dict__", {}).items()):
            if name.endswith("random_state") and value is None:
                setattr(part, name, seed % 2**32)
    return _cross_fitted(learner, pd.DataFrame(features), y, used, _folds(design, seed))


def _folds(design: Design, seed: int) -> Integers:
    """Each row's fold. The clusters of the first set stay whole."""
    units = design.clusters[0].codes if design.clusters else np.arange(design.nobs)
    return np.random.default_rng(seed).permutation(units.max() + 1)[units] % FOLDS


def _cross_fitted(
    learner: Any, features: pd.DataFrame, y: Mask, used: Mask, folds: Integers
) -> Floats:
    probability = np.full(len(y), y[used].mean())
    for fold in np.unique(folds):
        held_out, training = folds == fold, used & (folds != fold)
        if len(np.unique(y[training])) < 2:
            continue
        # Some learners refuse a frame, or names with brackets. Others choose columns by name.
        for x in (features.to_numpy(), features):
            try:
                fitted = unfitted(learner).fit(x[training], y[training].astype(int))
                predicted = np.asarray_chkfinite(fitted.predict_proba(x[held_out]))
                probability[held_out] = predicted[:, 1]
                break
            except Exception as error:  # The caller's own code runs here.
                if x is features:
                    raise EstimationError(
                        f"The learner {type(learner).__name__} failed on {training.sum():,} rows: "
                        f"{error} Change its settings, or leave learner= out."
                    ) from error
    return logit(np.clip(probability, _LEAST, 1 - _LEAST))
