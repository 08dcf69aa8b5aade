"""Serve the module paths that pickles in format 1 name, wherever their classes now live.

Format 1 is Python's default: each object under its module's and its class's name, with its
attributes. A class whose attributes have changed since converts them in its ``__setstate__``.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from mrlate._stored._classes import named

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
_RENAMED = {
    "minimum_biased._steps:Settings": "MinimumBiasedSettings",
    "misclassified._estimator:Settings": "MisclassifiedSettings",
}


def serve() -> None:
    """Stand in for the modules that are gone, and answer for classes that have left the others."""
    for old in _MODULES:
        module = sys.modules.setdefault(f"mrlate.{old}", ModuleType(f"mrlate.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)


def _find(old: str, name: str) -> Any:
    if name not in _MODULES[old].split():
        raise AttributeError(f"module 'mrlate.{old}' has no attribute {name!r}")
    public = vars(import_module("mrlate"))
    return public.get(name) or named(_RENAMED.get(f"{old}:{name}", name))
