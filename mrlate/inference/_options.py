"""Read the arguments of ``fit``, refusing any that the chosen covariance would ignore."""

import numbers
import secrets
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from mrlate._errors import (
    InputError,
    listing,
    require_count,
    require_flag,
    require_number,
    suggestion,
)
from mrlate._limits import MOST_REPS, MOST_WORKERS
from mrlate._stored._state import Migrated
from mrlate.inference._sandwich import KERNELS

# Other libraries' ways to ask for a covariance, in the terms of ``fit``.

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
    **dict.fromkeys(("cluster-crv3", "cluster-jk"), "Use cov_type='jackknife' with clusters=."),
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


def in_our_terms(clusters: Any, given: Mapping[str, Any], nobs: int) -> tuple[Any, dict[str, Any]]:
    """The clusters and the other options, with statsmodels' ``cov_kwds`` spread among them."""
    options = {"clusters": clusters, **given}
    keywords = options.pop("cov_kwds", None)
    if not isinstance(keywords, Mapping | None):
        raise InputError("cov_kwds= takes a dict, such as {'groups': data['state']}.")
    theirs = {name: options.pop(name) for name in _STATSMODELS if name in options}
    theirs |= keywords or {}
    if "maxlags" in theirs and theirs["maxlags"] is None:
        theirs["maxlags"] = int(4 * (nobs / 100) ** (2 / 9))  # statsmodels' rule of thumb.
    if "groups" in theirs and options.get("debiased") is None:
        theirs.setdefault("use_correction", True)  # As statsmodels does.
    for name, value in theirs.items():
        ours = _STATSMODELS.get(name, name)
        if options.get(ours) is not None:
            raise InputError(f"{name} and {ours}= mean the same. Give one of them.")
        options[ours] = value
    return options.pop("clusters"), options


# Our own options.

SMALL_SAMPLE = "small-sample"

# Each kind of covariance, with the options that it uses.
KINDS: Mapping[str, tuple[str, ...]] = {
    SMALL_SAMPLE: ("clusters",),
    "robust": ("debiased",),
    "unadjusted": ("debiased",),
    "clustered": ("debiased", "clusters"),
    "kernel": ("debiased", "kernel", "bandwidth"),
    "jackknife": ("clusters", "n_jobs", "progress"),
    "bootstrap": ("clusters", "reps", "seed", "n_jobs", "progress"),
    "wild": ("debiased", "clusters", "reps", "seed"),
    "none": (),
}
GENERAL_KINDS = tuple(kind for kind in KINDS if kind != "wild")  # It needs a linear estimator.
WILD_REPS = 9999
FIT_OPTIONS = (*dict.fromkeys(chain(["cov_type", "checks"], *KINDS.values())), "cov_kwds")


@dataclass(frozen=True)
class Options(Migrated):
    """How standard errors are to be computed. ``debiased=None`` leaves it to the design.

    Attributes
    ----------
    checks : bool
        Whether the fit runs the model's checks, and gives their warnings.
    by_effective : bool
        Whether t statistics have one degree of freedom fewer than there are effective clusters.
    textbook_rules : bool
        True in what was stored when textbook errors were the default. Its joint tests, bounds and
        draws keep the rules of that time.
    """

    kind: str
    debiased: bool | None = None
    kernel: str = "bartlett"
    bandwidth: float | None = None
    reps: int = 0
    seed: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    can_jackknife: bool = True
    checks: bool = True
    can_wild: bool = False
    controls: bool = False  # Whether their coefficients join the estimates.
    learner_seed: int | None = None  # Of the folds in which a learner is cross-fitted.
    by_effective: bool = False
    textbook_rules: bool = False


def read_options(
    cov_type: Any,
    given: Mapping[str, Any],
    *,
    model: str,
    kinds: Collection[str] = GENERAL_KINDS,
    default: str = SMALL_SAMPLE,
    default_reps: int = 999,
) -> Options:
    """Check the options of one fit. In ``given``, None means that an option was left out."""
    given = {name: value for name, value in given.items() if value is not None}
    checks = require_flag("checks", given.pop("checks", True))
    if cov_type is None:
        is_textbook = default == "robust" or (default == SMALL_SAMPLE and "debiased" in given)
        cov_type = textbook_kind("clusters" in given) if is_textbook else default
    spelling = str(cov_type).lower()
    kind = ALIASES.get(spelling, spelling)
    if kind not in KINDS:
        advice = ABSENT_KINDS.get(spelling) or suggestion(cov_type, kinds)
        raise InputError(f"Unknown cov_type {cov_type!r}. {advice}")
    if kind not in kinds:
        why = ", which is for linear IV estimators" * (kind == "wild")
        raise InputError(
            f"{model} cannot use cov_type={kind!r}{why}. Choose from {listing(kinds)}."
        )
    debiased = given.get("debiased")
    if debiased is not None:
        debiased = require_flag("debiased", debiased)
    if spelling in DEBIASED:
        if debiased not in (None, DEBIASED[spelling]):
            raise InputError(f"cov_type={cov_type!r} contradicts debiased={debiased}. Drop one.")
        debiased = DEBIASED[spelling]
    _refuse_unused(kind, given, kinds)
    if kind in ("clustered", "wild") and "clusters" not in given:
        raise InputError(f"cov_type={kind!r} needs clusters=, such as clusters='household'.")
    kernel = str(given.get("kernel", "bartlett")).lower()
    kernel = KERNEL_ALIASES.get(kernel, kernel)
    if kernel not in KERNELS:
        raise InputError(f"Unknown kernel {kernel!r}. {suggestion(kernel, KERNELS)}")
    bandwidth, draws = given.get("bandwidth"), "reps" in KINDS[kind]
    default_reps, fewest_reps = (WILD_REPS, 19) if kind == "wild" else (default_reps, 2)
    return Options(
        kind=kind,
        debiased=debiased,
        kernel=kernel,
        bandwidth=None if bandwidth is None else require_number("bandwidth", bandwidth, 0, 1e12),
        reps=read_reps(given.get("reps", default_reps), fewest_reps) if draws else 0,
        seed=read_seed(given.get("seed")) if draws else None,
        n_jobs=read_n_jobs(given.get("n_jobs")),
        progress=require_flag("progress", given["progress"]) if "progress" in given else None,
        can_jackknife="jackknife" in kinds,
        checks=checks,
        can_wild="wild" in kinds,
    )


def textbook_kind(has_clusters: bool) -> str:
    """The plain sandwich, with clusters or without."""
    return "clustered" if has_clusters else "robust"


def read_reps(reps: Any, fewest: int) -> int:
    """A number of draws."""
    return require_count("reps", reps, fewest, MOST_REPS)


def read_seed(seed: Any) -> int:
    """A seed that can be reported and reused: the given one, or else a fresh one."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**32))
    return secrets.randbits(32) if seed is None else require_count("seed", seed, 0)


def read_n_jobs(n_jobs: Any) -> int | None:
    """A number of workers, as joblib counts them."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or not n_jobs):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if n_jobs is not None and int(n_jobs) > 0:
        require_count("n_jobs", n_jobs, most=MOST_WORKERS)
    return None if n_jobs is None else int(n_jobs)


def read_level(level: Any) -> float:
    """A confidence level. One that can only have been meant as alpha is refused."""
    level = _share("level", 0.95 if level is None else level)
    if level <= 0.1:
        raise InputError(
            f"level={level:g} asks for a {level:.0%} interval. If that is alpha, write "
            f"level={1 - level:g}."
        )
    return level


def read_level_or_alpha(either: Any, level: Any, alpha: Any) -> float:
    """A confidence level, from linearmodels' ``level``, statsmodels' ``alpha``, or ``either``."""
    if sum(value is not None for value in (either, level, alpha)) > 1:
        raise InputError("Give either the level or alpha, not both.")
    if either is not None:
        either = _share("The level or alpha", either)
        return max(either, 1 - either)
    if alpha is not None:
        return 1 - _share("alpha", alpha)
    return read_level(level)


def _share(argument: str, value: Any) -> float:
    return require_number(argument, value, 1e-12, 1 - 1e-12)


def _refuse_unused(kind: str, given: Mapping[str, Any], kinds: Collection[str]) -> None:
    for name in given.keys() - KINDS[kind]:
        if name not in FIT_OPTIONS:
            advice = ABSENT_OPTIONS.get(name) or suggestion(name, FIT_OPTIONS)
            raise InputError(f"fit() has no option {name!r}. {advice}")
        users = [other for other in kinds if name in KINDS[other]]
        remedy = f", or choose a cov_type that uses it: {listing(users)}" if users else ""
        raise InputError(f"cov_type={kind!r} does not use {name}=. Leave it out{remedy}.")
