"""Other libraries' ways to ask for a covariance, in the terms of ``fit``."""

from collections.abc import Mapping
from typing import Any

from mrlate._errors import InputError

ALIASES = {
    **dict.fromkeys(("heteroskedastic", "heteroskedasticcovariance", "hccm"), "robust"),
    **dict.fromkeys(("hc0", "hc1"), "robust"),
    **dict.fromkeys(("homoskedastic", "homoskedasticcovariance", "homo"), "unadjusted"),
    **dict.fromkeys(("cluster", "one-way", "onewayclusteredcovariance"), "clustered"),
    **dict.fromkeys(("kernelcovariance", "hac"), "kernel"),
    "nonrobust": "unadjusted",
}
DEBIASED = {"hc0": False, "hc1": True, "nonrobust": True}  # The spellings that settle it.
KERNEL_ALIASES = {
    "newey-west": "bartlett",
    "gallant": "parzen",
    "quadratic-spectral": "qs",
    "andrews": "qs",
}
ABSENT_KINDS = {
    **dict.fromkeys(("hc2", "hc3", "crv3"), "Leave it out: the default is close to HC3 and CRV3."),
    **dict.fromkeys(
        ("hac-panel", "hac-groupsum", "driscoll-kraay"), "Cluster by unit, or by time."
    ),
    "conley": "For errors that are correlated in space, cluster by region.",
}
ABSENT_OPTIONS = {
    "center": "As in linearmodels' 2SLS, it would change nothing. Leave it out.",
    "kappa": "There is no k-class estimator here. Use linearmodels' IVLIML.",
    "extra_df": "In place of linearmodels' option, absorb with '| effect', which counts them.",
    "use_t": "The default errors use t distributions, and so does debiased=True.",
    "df_correction": "Debiased clustered errors always use t(G - 1). Leave it out.",
    "method": "There is one way to solve. Leave it out.",
    "vcov": "Use cov_type= and clusters=.",
}
_STATSMODELS = {"groups": "clusters", "maxlags": "bandwidth", "use_correction": "debiased"}


def in_our_terms(clusters: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The clusters and the other options, with statsmodels' ``cov_kwds`` spread among them."""
    options = {"clusters": clusters, **given}
    keywords = options.pop("cov_kwds", None)
    if not isinstance(keywords, Mapping | None):
        raise InputError("cov_kwds= takes a dict, such as {'groups': data['state']}.")
    theirs = {name: options.pop(name) for name in _STATSMODELS if name in options}
    theirs |= keywords or {}
    if "groups" in theirs and options.get("debiased") is None:
        theirs.setdefault("use_correction", True)  # As statsmodels does.
    for name, value in theirs.items():
        ours = _STATSMODELS.get(name, name)
        if options.get(ours) is not None:
            raise InputError(f"{name} and {ours}= mean the same. Give one of them.")
        options[ours] = value
    return options.pop("clusters"), options
