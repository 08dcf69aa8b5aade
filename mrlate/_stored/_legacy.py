"""All that knows of earlier releases: their names, their defaults and their warnings."""

import copy
import hashlib
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mrlate._errors import InputError
from mrlate._stored._classes import named
from mrlate._warnings import (
    AssumptionWarning,
    InferenceWarning,
    InputWarning,
    OmissionWarning,
    WarningText,
)

# The codes of the warnings that were stored as bare text, found by their words.
#
# The words are those of the releases that stored them, and are never changed.

_CODES = {
    AssumptionWarning: {
        "Both first stages have the same sign": "same-sign",
        "The first stages are not opposites": "same-sign",
        "separately, as they would two": "two-treatments",
        "rows in one arm of": "coded-arm",
        "The score seems to contain the instrument": "score-contains-instrument",
        "The instrument is a difference in differences": "difference-in-differences",
        "The specification test fails": "specification-test",
        "Being known varies with": "response-varies",
        "differs from the adjusted one": "adjustment-needed",
        "The compliers' mean outcome if": "impossible-mean",
        "The estimate lies outside its own bounds": "outside-bounds",
        "dropped for a missing outcome": "dropped-outcomes",
        "The model's checks could not be run": "checks-not-run",
        "Being checked is predicted by": "checks-not-random",
        "is right in all": "flawless-proxy",
        "identify='moments' cannot be expected to hold": "higher-moments",
        "The data contradict the known rates": "rates-contradicted",
        "The test rejects the known rates": "rates-rejected",
        "The confidence region for the rates is empty": "empty-region",
        "The GMM estimate is out of range": "gmm-out-of-range",
        "One row holds": "dominant-row",
        "The controls and effects use": "many-controls",
        "which is impossible: the outcome's range": "impossible-effect",
        "The controls' interactions with the treatment": "interactions-needed",
        "the excluded variable in the propensity": "bias-amplified",
        "Trimming removes": "heavy-trimming",
        "CF rests on propensities": "cf-extrapolates",
        "subtracts the mean bias over all rows": "published-correction",
        "The budget shares sum to over 100": "budget-amounts",
        "Some budget shares look like fractions": "budget-units",
        "Most of a budget share is zero": "budget-zeros",
        "The Engel curves are nearly flat": "flat-engel-curves",
        "resource share is outside": "share-out-of-range",
    },
    InputWarning: {
        "apart from its other values": "missing-value-code",
        "mixes numbers (": "numbers-and-labels",
        "which was used as a label like any other": "missing-value-label",
        "which were kept apart": "similar-labels",
        "which rounds ids as long as these": "rounded-ids",
        "fails on exact integers": "rounded-integers",
        "whose inputs are present": "undefined-term",
        "gives a treatment to": "filled-gaps",
        "is not a column of the data, so": "outside-variable",
        "is your own function of that name": "shadowed-term",
    },
    InferenceWarning: {
        "The instrument is weak for some values": "weak-interaction",
        "With the controls, the multi-way covariance": "repaired-controls",
        "KV's instrument is weak": "weak-kv-instrument",
        "instrument is weak": "weak-instrument",
        "instrument may be weak": "weak-instrument",
        "The first-stage F cannot be computed": "no-first-stage-f",
        "The weights leave few rows in charge": "few-effective-rows",
        "so the standard errors may be much too small": "few-clusters",
        "confidence set is unbounded": "unbounded-set",
        "Some standard errors are NaN": "no-standard-error",
        "splits the small groups of": "split-groups",
        "draws were degenerate": "degenerate-draws",
        "not positive semi-definite": "repaired-covariance",
        "p-values from the normal distribution are too small": "normal-pvalues",
        "The statistic is the same in every draw": "constant-statistic",
        "A few tiny probabilities dominate": "tiny-probabilities",
        "Much of the error comes from the checks": "few-checks",
        "The checked rows were predicted so well": "few-mistakes",
        "times the unadjusted one": "unequal-variances",
        "One value of the instrument has only": "thin-cell",
        "are kept although they": "huge-weights",
    },
    OmissionWarning: {
        "The GMM estimate does not exist": "no-gmm-estimate",
        "BVN does not exist": "no-bvn",
        "KV does not exist": "no-kv",
        "does not exist: the propensity varies too little": "flat-propensity",
        "holds no treated rows or no untreated ones": "empty-window",
        "cannot be reached": "theta-unreachable",
        "dummies. If they are meant": "unasked-dummies",
        "as collinear with other terms": "collinear",
    },
}


def with_code(stored: str) -> WarningText:
    """A stored warning with its code and category. An unknown one counts as the most severe."""
    if isinstance(stored, WarningText):
        return stored
    for category, codes in _CODES.items():
        for words, code in codes.items():
            if words in stored:
                return WarningText(code, category, stored)
    return WarningText("unlisted", AssumptionWarning, stored)


# Bring the attributes that earlier releases stored up to date. It serves both formats.

_FIT = {"inference": "cov_estimator", "notes": "warnings"}
# For each class, and so for its subclasses, the attributes that were stored under another name.
RENAMED = {
    "Design": {"effects": "fixed_effects", "notes": "warnings"},
    "Formula": {"effects": "fixed_effects"},
    "IVFit": _FIT,
    "MinimumBiasedFit": {"effects": "treatment_effects", "notes": "warnings"},
    "MisclassifiedFit": _FIT,
    "Results": {"_inference": "_cov_estimator", "_notes": "_warnings"},
    "SharesFit": _FIT,
}
# For each class, the attributes that are no longer held.
_REMOVED = {"Coding": ("afresh",), "Design": ("unknown_dropped", "recoverable")}
# What a stored `ValidatedFit` may lack, and its results have.
_HELD_BY_RESULTS = {
    "effect": "_estimate",
    "cov_estimator": "_cov_estimator",
    "n_params": "_n_params",
    "warnings": "_warnings",
}


# For each class, what an attribute was before it was stored, where that is not today's default.
_FORMER_DEFAULTS: dict[str, dict[str, Any]] = {
    "Model": {"_textbook_rules": True},
    "MRLATE": {"_adjust": False},
    "Options": {"textbook_rules": True},
}


def migrated(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """A stored object's attributes as its class has them today."""
    new_names: dict[str, str] = {}
    for parent in cls.__mro__:
        new_names |= RENAMED.get(parent.__name__, {})
        state = _FORMER_DEFAULTS.get(parent.__name__, {}) | state
    removed = _REMOVED.get(cls.__name__, ())
    state = {new_names.get(name, name): state[name] for name in state if name not in removed}
    for name in state.keys() & {"warnings", "_warnings"}:
        state[name] = tuple(map(with_code, state[name]))
    if cls.__name__ == "ValidatedFit" and "first_stage" in state:
        state["first_stages"] = (state.pop("first_stage"),)
    if "_fit" in state and type(state["_fit"]).__name__ == "ValidatedFit":
        for name, held_as in _HELD_BY_RESULTS.items():
            vars(state["_fit"]).setdefault(name, state[held_as])
    return state


# A function of the caller's, as some stored models hold it: by the answers that it gave.


class Recorded:
    """What a function returned, by the fingerprint of its arguments."""

    name: str
    answers: dict[str, Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """The function's answer, if it was ever given these arguments."""
        key = _fingerprint(arguments, options)
        if key not in self.answers:
            raise InputError(
                f"The function {self.name!r} was not stored with the model, and is now needed for "
                "other values. Build the model again, or define the function in a module."
            )
        return copy.copy(self.answers[key])


def _fingerprint(arguments: tuple[Any, ...], options: dict[str, Any]) -> str:
    digest = hashlib.sha256(repr(list(options)).encode())
    for argument in (*arguments, *options.values()):
        array = np.asarray(argument, dtype=None if hasattr(argument, "dtype") else object)
        is_numeric = array.dtype.kind in "biuf"
        digest.update(array.tobytes() if is_numeric else repr(array.tolist()).encode())
        digest.update(repr(array.shape).encode())
    return digest.hexdigest()


# Serve the module paths that pickles in format 1 name, wherever their classes now live.
#
# Format 1 is Python's default: each object under its module's and its class's name, with its
# attributes. A class whose attributes have changed since converts them in its ``__setstate__``.

# Each module of release 0.1.0, with the classes of its that a pickle could hold. The one left
# out is `report._summary`, which is imported on demand and so must stay where it is.
_MODULES = {
    "_bootstrap": "BootstrapResults",
    "_errors": "MRLATEError InputError FormulaError EstimationError MRLATEWarning",
    "_findings": "Bounds ConfidenceSet HypothesisTest",
    "_model_info": "ModelInfo",
    "design": "",
    "design._coding": "Coding",
    "design._columns": "Columns Groups",
    "design._design": "Design Sample",
    "design._effects": "Effect",
    "design._formula": "EffectTerm Formula",
    "design._formulaic": "Factor",
    "design._frame": "Frame",
    "design._source": "Source",
    "design._treatment": "agreement recode threshold",
    "inference._estimate": "Estimate",
    "inference._inference": "Inference",
    "inference._options": "Options",
    "late._bands": "BandSensitivity",
    "late._estimator": "LateFit",
    "late._model": "MRLATE",
    "late._results": "MRLATEResults",
    "minimum_biased._estimator": "MinimumBiasedFit",
    "minimum_biased._model": "MinimumBiased",
    "minimum_biased._probit": "SeparationError",
    "minimum_biased._results": "MinimumBiasedResults",
    "minimum_biased._steps": "Settings",
    "misclassified._cells": "Cell Cells",
    "misclassified._estimator": "MisclassifiedFit Settings",
    "misclassified._grid": "Grid",
    "misclassified._model": "MisclassifiedIV",
    "misclassified._moments": "Moments",
    "misclassified._region": "RateRegion",
    "misclassified._results": "MisclassifiedIVResults",
    "misclassified._selection": "SelectionTest",
    "report._compare": "Comparison",
    "report._formats": "Table",
    "report._plots": "MissingExtraError",
    "shares._estimator": "SharesFit",
    "shares._model": "ResourceShares",
    "shares._results": "ResourceSharesResults",
}


def serve() -> None:
    """Stand in for the modules that are gone, and answer for classes that have left `_errors`."""
    root = Path(__file__).parents[1]
    for old in _MODULES:
        if old == "_errors" or not (root / f"{old.replace('.', '/')}.py").exists():
            module = sys.modules.setdefault(f"mrlate.{old}", ModuleType(f"mrlate.{old}"))
            vars(module)["__getattr__"] = partial(_find, old)


def _find(old: str, name: str) -> Any:
    if name not in _MODULES[old].split():
        raise AttributeError(f"module 'mrlate.{old}' has no attribute {name!r}")
    return getattr(import_module("mrlate"), name, None) or named(name)
