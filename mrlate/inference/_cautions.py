"""When a covariance rule cannot be trusted on the sample at hand, and which to use instead."""

from typing import TYPE_CHECKING

import numpy as np

from mrlate.inference._estimate import Estimate

if TYPE_CHECKING:
    from mrlate.inference._inference import Inference

FEW_CLUSTERS = 30
FEW_EFFECTIVE = 20
TOO_FEW_FOR_JACKKNIFE = 6


def cautions(inference: "Inference", estimates: tuple[Estimate, ...]) -> list[str]:
    """What the user must know about the errors of the reported estimates."""
    if inference.kind == "none":
        return []
    notes = [
        _unmeasured(inference, estimates),
        _unbounded(estimates[0]),
        _few_clusters(inference) if inference.clusters else _few_rows(inference),
        _small_groups(inference),
    ]
    if any(estimate.repaired for estimate in estimates):
        notes.append(
            "The multi-way covariance was not positive semi-definite. It was replaced by the "
            "sum of the one-way covariances, which is conservative."
        )
    if failed := max(estimate[~np.isnan(estimate.values)].degenerate for estimate in estimates):
        notes.append(
            f"{failed:,} of {inference.plan.size:,} {inference.kind} draws were degenerate: an "
            "estimate did not exist in them. They are left out, so the errors may be too small."
        )
    return [note for note in notes if note]


def _unmeasured(inference: "Inference", estimates: tuple[Estimate, ...]) -> str:
    if not inference.clusters or inference.resamples:
        return ""
    if not any((np.isnan(each.std_errors) & ~np.isnan(each.values)).any() for each in estimates):
        return ""
    names = " or ".join(repr(groups.name) for groups in inference.clusters)
    return (
        f"Some standard errors are NaN: the model fits single clusters of {names} by themselves, "
        "so those errors would be zero by construction. Cluster at a finer level, or use terms "
        "that each span several clusters."
    )


def _unbounded(estimate: Estimate) -> str:
    wild = estimate.wild[0] if estimate.wild else None
    if wild is None or wild.pvalue(wild.estimate + 1e8 * wild.spread) <= 0.05:
        return ""
    gaps = len(wild.confidence_set(0.95)) > 1
    return (
        "The wild bootstrap's 95% confidence set is unbounded"
        f"{', with a gap that confidence_set() shows' if gaps else ''}: too few clusters carry the "
        "first stage. Report it as such, with the instrument's effect on the outcome."
    )


def _few_clusters(inference: "Inference") -> str:
    fewest, options = min(inference.clusters, key=lambda groups: groups.count), inference.options
    effective = inference.effective or np.inf
    if inference.kind == "wild" or (
        inference.kind == "jackknife" and effective >= min(TOO_FEW_FOR_JACKKNIFE, fewest.count / 2)
    ):
        return ""
    if fewest.count < FEW_CLUSTERS:
        facts = f"There are only {fewest.count} clusters of {fewest.name!r}"
        facts += f", which count as {effective:.1f} equal ones" * (effective < 0.9 * fewest.count)
    elif effective < FEW_EFFECTIVE:
        facts = (
            f"The clusters of {inference.cluster_names} weigh so unequally in the estimate that "
            f"they count as only {effective:.1f} effective clusters"
        )
    else:
        return ""
    one = ", on the one set of clusters that matters most" * (len(inference.clusters) > 1)
    remedy = "Treat the intervals as too narrow."
    if options.can_wild:
        other = ", or else the jackknife" * (inference.kind != "jackknife")
        remedy = f"Use the wild cluster bootstrap, cov_type='wild'{other}{one}."
    elif options.can_jackknife and inference.kind != "jackknife":
        remedy = f"Use cov_type='jackknife', which is more reliable with few{one}."
    return f"{facts}, so the standard errors may be much too small. {remedy}"


def _few_rows(inference: "Inference") -> str:
    effective = inference.effective or np.inf
    if effective >= min(FEW_EFFECTIVE, inference.nobs / 4) or inference.kind == "jackknife":
        return ""
    other = ", or use cov_type='jackknife'" * inference.options.can_jackknife
    return (
        f"The weights leave few rows in charge: the {inference.nobs:,} rows count as "
        f"{effective:.1f} equal ones, so the standard errors may be much too small. Check the "
        f"largest weights and trim them{other}."
    )


def _small_groups(inference: "Inference") -> str:
    if not (name := inference.split_effect):
        return ""
    return (
        f"The {inference.kind} splits the small groups of {name!r}, which are absorbed, and so "
        f"overstates the errors: by about 40% in pairs. Resample whole groups, with "
        f"clusters={name!r} or with clusters that contain them, or use analytic errors."
    )
