"""A classifier of the caller's, cross-fitted. Its log odds are one more predictor in each logit."""

from typing import Any

import numpy as np
from scipy.special import logit

from mrlate._errors import EstimationError, InputError, MissingExtraError
from mrlate._typing import Floats, Integers, Mask
from mrlate.data._design import Design
from mrlate.imputed._predictors import MAIN
from mrlate.linear._logit import Predictors
from mrlate.linear._matrices import side_by_side

FOLDS = 5
_LEAST = 0.01  # Of a probability. Used raw, boosting and forests make the estimate far noisier.


def unfitted(learner: Any) -> Any:
    """A copy of a classifier, with its settings and nothing that it has learned."""
    try:
        from sklearn.base import clone
    except ImportError as error:
        raise MissingExtraError(
            "learner= needs scikit-learn, which comes with the extra 'ml' (mrlate[ml]). Run "
            "pip install scikit-learn."
        ) from error
    if isinstance(learner, type) or not hasattr(learner, "predict_proba"):
        raise InputError(
            "learner= takes a scikit-learn classifier that has predict_proba, such as "
            f"HistGradientBoostingClassifier(), not {learner!r}."
        )
    return clone(learner, safe=False)


def learned_log_odds(
    learner: Any, predictors: Predictors, design: Design, seed: int
) -> tuple[Floats, Floats]:
    """Those of being known and of being treated, each (nobs,), from outside each row's fold."""
    treatment = design.treatment.values[:, 0]
    known, folds = ~np.isnan(treatment), _folds(design, seed)
    main = predictors.columns[:, predictors.penalties == MAIN][:, 1:]  # Without the ones.
    features = side_by_side([main], design.nobs)
    learner = unfitted(learner)
    settings = learner.get_params() if hasattr(learner, "get_params") else {}
    for name, value in settings.items():
        if name.endswith("random_state") and value is None:
            learner.set_params(**{name: seed % 2**32})
    return (
        _cross_fitted(learner, features, known, np.ones(design.nobs, dtype=bool), folds),
        _cross_fitted(learner, features, treatment == 1, known, folds),
    )


def _folds(design: Design, seed: int) -> Integers:
    """Each row's fold. The clusters of the first set stay whole."""
    units = design.clusters[0].codes if design.clusters else np.arange(design.nobs)
    return np.random.default_rng(seed).permutation(units.max() + 1)[units] % FOLDS


def _cross_fitted(learner: Any, features: Floats, y: Mask, used: Mask, folds: Integers) -> Floats:
    probability = np.full(len(y), y[used].mean())
    for fold in np.unique(folds):
        held_out, training = folds == fold, used & (folds != fold)
        if len(np.unique(y[training])) < 2:
            continue
        try:
            fitted = unfitted(learner).fit(features[training], y[training].astype(int))
            predicted = np.asarray_chkfinite(fitted.predict_proba(features[held_out]))
            probability[held_out] = predicted[:, 1]
        except Exception as error:  # The caller's own code runs here.
            raise EstimationError(
                f"The learner {type(learner).__name__} failed on {training.sum():,} rows: {error} "
                "Change its settings, or leave learner= out."
            ) from error
    return logit(np.clip(probability, _LEAST, 1 - _LEAST))
