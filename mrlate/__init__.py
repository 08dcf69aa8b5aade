"""Treatment effects when a binary treatment is missing, misreported, estimated or self-selected.

The public interface is what this module, `mrlate.simulate` and `mrlate.datasets` list in
``__all__``. Every other module is internal.
"""

from mrlate import datasets, simulate
from mrlate._errors import EstimationError, FormulaError, InputError, MRLATEError
from mrlate._stored import _format, _legacy
from mrlate._stored._format import _restore as _restore
from mrlate._warnings import (
    AssumptionWarning,
    InferenceWarning,
    InputWarning,
    MRLATEWarning,
    OmissionWarning,
)
from mrlate.base._bootstrap import BootstrapResults, bootstrap
from mrlate.base._findings import Bounds, ConfidenceSet, HypothesisTest
from mrlate.base._joint import JointResults, joint
from mrlate.data._treatment import agreement, recode, threshold
from mrlate.imputed._model import ImputedIV
from mrlate.imputed._results import ImputedIVResults
from mrlate.iv._linear import LinearIV, LinearIVResults
from mrlate.late._bands import BandSensitivity, band_sensitivity
from mrlate.late._bias import asymptotic_bias
from mrlate.late._model import MRLATE
from mrlate.late._results import MRLATEResults
from mrlate.minimum_biased._model import MinimumBiased
from mrlate.minimum_biased._results import MinimumBiasedResults
from mrlate.misclassified._model import MisclassifiedIV
from mrlate.misclassified._results import MisclassifiedIVResults
from mrlate.misclassified._selection import RateRegion
from mrlate.report._compare import Comparison, compare
from mrlate.report._plots import coefplot
from mrlate.shares._model import ResourceShares
from mrlate.shares._results import ResourceSharesResults
from mrlate.streaming._scan import scan
from mrlate.validated._model import ValidatedIV
from mrlate.validated._results import ValidatedIVResults

_format.store_errors()
_legacy.serve()

__version__ = "0.1.0"

__all__ = [
    "MRLATE",
    "AssumptionWarning",
    "BandSensitivity",
    "BootstrapResults",
    "Bounds",
    "Comparison",
    "ConfidenceSet",
    "EstimationError",
    "FormulaError",
    "HypothesisTest",
    "ImputedIV",
    "ImputedIVResults",
    "InferenceWarning",
    "InputError",
    "InputWarning",
    "JointResults",
    "LinearIV",
    "LinearIVResults",
    "MRLATEError",
    "MRLATEResults",
    "MRLATEWarning",
    "MinimumBiased",
    "MinimumBiasedResults",
    "MisclassifiedIV",
    "MisclassifiedIVResults",
    "OmissionWarning",
    "RateRegion",
    "ResourceShares",
    "ResourceSharesResults",
    "ValidatedIV",
    "ValidatedIVResults",
    "agreement",
    "asymptotic_bias",
    "band_sensitivity",
    "bootstrap",
    "coefplot",
    "compare",
    "datasets",
    "joint",
    "recode",
    "scan",
    "simulate",
    "threshold",
]
