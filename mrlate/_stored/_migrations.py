"""Bring the attributes that earlier releases stored up to date. It serves both formats."""

from typing import Any

from mrlate._stored._old_warnings import with_code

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
    state = {new_names.get(name, name): value for name, value in state.items()}
    for name in state.keys() & {"warnings", "_warnings"}:
        state[name] = tuple(map(with_code, state[name]))
    if cls.__name__ == "ValidatedFit" and "first_stage" in state:
        state["first_stages"] = (state.pop("first_stage"),)
    if "_fit" in state and type(state["_fit"]).__name__ == "ValidatedFit":
        for name, held_as in _HELD_BY_RESULTS.items():
            vars(state["_fit"]).setdefault(name, state[held_as])
    return state
