"""Bring the attributes that earlier releases stored up to date. It serves both formats."""

from typing import Any

_FIT = {"inference": "cov_estimator", "notes": "warnings"}
# For each class, and so for its subclasses, the attributes that were stored under another name.
RENAMED = {
    "Design": {"effects": "fixed_effects", "notes": "warnings"},
    "Formula": {"effects": "fixed_effects"},
    "LateFit": _FIT,
    "MinimumBiasedFit": {"effects": "treatment_effects", "notes": "warnings"},
    "MisclassifiedFit": _FIT,
    "Results": {"_inference": "_cov_estimator", "_notes": "_warnings"},
    "SharesFit": _FIT,
}


def migrated(cls: type, state: dict[str, Any]) -> dict[str, Any]:
    """A stored object's attributes as its class has them today."""
    new_names: dict[str, str] = {}
    for parent in cls.__mro__:
        new_names |= RENAMED.get(parent.__name__, {})
    return {new_names.get(name, name): value for name, value in state.items()}
