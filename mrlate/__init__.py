"""Treatment effects when a binary treatment is missing, misreported, estimated or self-selected.

The public interface is what this module, `mrlate.simulate` and `mrlate.datasets` list in
``__all__``. Every other module is internal.
"""

from typing import TYPE_CHECKING, Any

from mrlate._errors import EstimationError, FormulaError, InputError, MRLATEError
from mrlate._stored import _classes, _format, _legacy
from mrlate._stored._format import _restore as _restore
from mrlate._warnings import (
    AssumptionWarning,
    InferenceWarning,
    InputWarning,
    MRLATEWarning,
    OmissionWarning,
)

if TYPE_CHECKING:  # Each is imported when it is first used.
    from mrlate import datasets, simulate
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

# Where the functions and the modules are. `_classes` knows the classes.
_OTHERS = {
    "agreement": "data._treatment:agreement",
    "asymptotic_bias": "late._bias:asymptotic_bias",
    "band_sensitivity": "late._bands:band_sensitivity",
    "bootstrap": "base._bootstrap:bootstrap",
    "coefplot": "report._plots:coefplot",
    "compare": "report._compare:compare",
    "datasets": "datasets",
    "joint": "base._joint:joint",
    "recode": "data._treatment:recode",
    "scan": "streaming._scan:scan",
    "simulate": "simulate",
    "threshold": "data._treatment:threshold",
}

if not TYPE_CHECKING:  # Or a type checker would accept any name.

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'mrlate' has no attribute {name!r}")
        home = _OTHERS.get(name) or _classes.HOMES[name]
        return globals().setdefault(name, _classes.imported(f"mrlate.{home}"))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
