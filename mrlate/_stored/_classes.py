"""The classes that may be stored: each one's name in a pickle, and where it lives today.

A name on the left is never changed or given to another class. The right side follows the code.
"""

from functools import reduce
from importlib import import_module
from typing import Any

HOMES = {
    "AssumptionWarning": "_warnings:AssumptionWarning",
    "Attrition": "iv._attrition:Attrition",
    "Balance": "minimum_biased._weighting:Balance",
    "BandSensitivity": "late._bands:BandSensitivity",
    "BiasCurve": "minimum_biased._probit:BiasCurve",
    "BootstrapResults": "base._bootstrap:BootstrapResults",
    "Bounds": "base._findings:Bounds",
    "Cell": "misclassified._rates:Cell",
    "Cells": "misclassified._rates:Cells",
    "Coding": "data._coding:Coding",
    "Cohort": "data._cohort:Cohort",
    "Columns": "data._coding:Columns",
    "Comparison": "report._compare:Comparison",
    "Condensed": "base._removal:Condensed",
    "CondensedWild": "base._removal:CondensedWild",
    "ConfidenceSet": "base._findings:ConfidenceSet",
    "Design": "data._design:Design",
    "Effect": "linear._fixed_effects:FixedEffect",
    "EffectTerm": "_formula:EffectTerm",
    "Estimate": "inference._estimate:Estimate",
    "EstimationError": "_errors:EstimationError",
    "Factor": "_formula:Factor",
    "Formula": "_formula:Formula",
    "FormulaError": "_errors:FormulaError",
    "Frame": "data._frame:Frame",
    "Grid": "misclassified._selection:Grid",
    "Groups": "linear._groups:Groups",
    "HypothesisTest": "base._findings:HypothesisTest",
    "ImputedFit": "imputed._estimator:ImputedFit",
    "ImputedIV": "imputed._model:ImputedIV",
    "ImputedIVResults": "imputed._results:ImputedIVResults",
    "Inference": "inference._covariance:CovarianceEstimator",
    "InferenceWarning": "_warnings:InferenceWarning",
    "InputError": "_errors:InputError",
    "InputWarning": "_warnings:InputWarning",
    "IVFit": "iv._two_stage:IVFit",
    "JointResults": "base._joint:JointResults",
    "LateFit": "late._estimator:LateFit",
    "LinearIV": "iv._linear:LinearIV",
    "LinearIVResults": "iv._linear:LinearIVResults",
    "MinimumBiased": "minimum_biased._model:MinimumBiased",
    "MinimumBiasedFit": "minimum_biased._estimator:MinimumBiasedFit",
    "MinimumBiasedResults": "minimum_biased._results:MinimumBiasedResults",
    "MinimumBiasedSettings": "minimum_biased._steps:Settings",
    "MisclassifiedFit": "misclassified._estimator:MisclassifiedFit",
    "MisclassifiedIV": "misclassified._model:MisclassifiedIV",
    "MisclassifiedIVResults": "misclassified._results:MisclassifiedIVResults",
    "MisclassifiedSettings": "misclassified._estimator:Settings",
    "MissingExtraError": "_errors:MissingExtraError",
    "ModelInfo": "base._results:ModelInfo",
    "Moments": "misclassified._moments:Moments",
    "MRLATE": "late._model:MRLATE",
    "MRLATEError": "_errors:MRLATEError",
    "MRLATEResults": "late._results:MRLATEResults",
    "MRLATEWarning": "_warnings:MRLATEWarning",
    "OddsSensitivity": "imputed._results:OddsSensitivity",
    "OmissionWarning": "_warnings:OmissionWarning",
    "Options": "inference._options:Options",
    "RateRegion": "misclassified._selection:RateRegion",
    "Recipe": "data._coding:Recipe",
    "Recorded": "_stored._legacy:Recorded",
    "ResourceShares": "shares._model:ResourceShares",
    "ResourceSharesResults": "shares._results:ResourceSharesResults",
    "Sample": "data._design:Sample",
    "SelectionSensitivity": "minimum_biased._steps:Sensitivity",
    "SelectionTest": "misclassified._selection:SelectionTest",
    "SeparationError": "_errors:SeparationError",
    "SharesFit": "shares._estimator:SharesFit",
    "Source": "data._source:Source",
    "StackedGMM": "late._alternatives:StackedGMM",
    "Summary": "report._summary:Summary",
    "Table": "report._tables:Table",
    "TwoStageFit": "iv._two_stage:TwoStageFit",
    "ValidatedFit": "validated._estimator:ValidatedFit",
    "ValidatedIV": "validated._model:ValidatedIV",
    "ValidatedIVResults": "validated._results:ValidatedIVResults",
    "Wild": "inference._estimate:Wild",
}
_NAMES = {f"mrlate.{home}": name for name, home in HOMES.items()}


def name_of(cls: type) -> str | None:
    """A class's name in a pickle; None if it has none."""
    return _NAMES.get(f"{cls.__module__}:{cls.__qualname__}")


def named(name: str) -> Any:
    """The class that a pickle names."""
    return imported(f"mrlate.{HOMES[name]}")


def imported(path: str) -> Any:
    """The module ``"package.module"``, or its member ``"package.module:name"``."""
    module, _, member = path.partition(":")
    return reduce(getattr, member.split(".") if member else [], import_module(module))


def is_ours(value: Any) -> bool:
    """Whether a class or function is defined in this package."""
    return str(getattr(value, "__module__", "")).partition(".")[0] == "mrlate"
