"""When a covariance estimator cannot be trusted on the sample at hand, and which to use instead."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from mrlate._errors import listing
from mrlate._warnings import InferenceWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._options import SMALL_SAMPLE
from mrlate.inference._sandwich import share_lost

FEW_CLUSTERS = 30
FEW_EFFECTIVE = 20
TOO_FEW_FOR_JACKKNIFE = 6
MOST_LOST = 0.15  # Of the variance, to a kernel's bandwidth.


def about_the_errors(cov_estimator: CovarianceEstimator, *estimates: Estimate) -> list[WarningText]:
    """What the user must know about the errors of the reported estimates."""
    if not cov_estimator.has_errors:
        return []
    found = [
        _few_clusters(cov_estimator) if cov_estimator.clusters else _few_rows(cov_estimator),
        _wide_bandwidth(cov_estimator),
        _split_groups(cov_estimator),
        _degenerate(cov_estimator, estimates),
    ]
    return [warning for warning in found if warning]


def remarks_on(
    cov_estimator: CovarianceEstimator, estimate: Estimate, names: Sequence[str]
) -> list[str]:
    """The summary's reasons for errors that are NaN, a set without ends, or a repair."""
    remarks = []
    lacking = np.isnan(estimate.std_errors) & ~np.isnan(estimate.values)
    if lacking.any() and cov_estimator.has_errors:
        units = " or ".join(f"cluster of {groups.name!r}" for groups in cov_estimator.clusters)
        why = f"the estimate rests on a single {units or 'row'}, which the model fits by itself"
        why = "too many draws lack the estimate" if cov_estimator.resamples else why
        remarks.append(
            f"No standard error exists for {listing(compress(names, lacking), 4)}: {why}."
        )
    wild = next(filter(None, estimate.wild), None)
    if wild and wild.pvalue(wild.estimate + 1e8 * wild.spread) > 0.05:
        gaps = len(wild.confidence_set(0.95)) > 1
        remarks.append(
            f"The 95% set is unbounded{', with a gap that confidence_set() shows' * gaps}: too few "
            "clusters carry the first stage."
        )
    if estimate.repaired:
        remarks.append(
            f"The multi-way covariance of {listing(names, 3)} was not positive semi-definite, so "
            "the sum of the one-way covariances stands in where it must."
        )
    return remarks


def _few_clusters(cov_estimator: CovarianceEstimator) -> WarningText | None:
    fewest = min(cov_estimator.clusters, key=lambda groups: groups.count)
    options, effective = cov_estimator.options, cov_estimator.effective or np.inf
    is_jackknife = cov_estimator.kind == "jackknife"
    if cov_estimator.kind == "wild" or cov_estimator.is_small_sample:
        return None
    if options.by_effective and effective >= TOO_FEW_FOR_JACKKNIFE:
        return None
    if is_jackknife and effective >= min(TOO_FEW_FOR_JACKKNIFE, fewest.count / 2):
        return None
    if fewest.count < FEW_CLUSTERS:
        facts = f"There are only {fewest.count} clusters of {fewest.name!r}"
        if effective < 0.9 * fewest.count:
            facts += f", which count as {effective:.1f} equal ones"
    elif effective < FEW_EFFECTIVE:
        facts = (
            f"The clusters of {cov_estimator.cluster_names} weigh so unequally in the estimate "
            f"that they count as only {effective:.1f} effective clusters"
        )
    else:
        return None
    if options.can_wild:
        remedy = "The default errors allow for that: leave cov_type= and debiased= out."
    elif options.can_jackknife and not (is_jackknife or options.by_effective):
        remedy = "The default intervals are wider: leave cov_type= and debiased= out."
    else:
        remedy = "Treat the intervals as too narrow."
    return WarningText(
        "few-clusters",
        InferenceWarning,
        f"{facts}, so the standard errors may be much too small. {remedy}",
    )


def _few_rows(cov_estimator: CovarianceEstimator) -> WarningText | None:
    effective, nobs = cov_estimator.effective or np.inf, cov_estimator.nobs
    if effective >= min(FEW_EFFECTIVE, nobs / 4) or cov_estimator.kind in (
        "jackknife",
        SMALL_SAMPLE,
    ):
        return None
    other = ", or use the default errors" if cov_estimator.options.can_wild else ""
    return WarningText(
        "few-effective-rows",
        InferenceWarning,
        f"The weights leave few rows in charge: the {nobs:,} rows count as {effective:.1f} equal "
        "ones, so the standard errors may be much too small. Check the largest weights and trim "
        f"them{other}.",
    )


def _wide_bandwidth(cov_estimator: CovarianceEstimator) -> WarningText | None:
    options, nobs = cov_estimator.options, cov_estimator.nobs
    if cov_estimator.kind != "kernel" or not options.bandwidth:
        return None
    lost = share_lost(options.kernel, options.bandwidth, nobs)
    if lost <= MOST_LOST:
        return None
    return WarningText(
        "wide-bandwidth",
        InferenceWarning,
        f"A bandwidth of {options.bandwidth:g} is too wide for {nobs:,} rows: it misses about "
        f"{min(lost, 1):.0%} of the variance, so the standard errors are too small. Give a "
        f"bandwidth= of {nobs // 10:,} or less.",
    )


def _split_groups(cov_estimator: CovarianceEstimator) -> WarningText | None:
    name = cov_estimator.split_effect
    if not name:
        return None
    return WarningText(
        "split-groups",
        InferenceWarning,
        f"The {cov_estimator.kind} splits the small groups of {name!r}, which are absorbed, and so "
        "overstates the errors: by about 40% in pairs. Resample whole groups, with "
        f"clusters={name!r} or with clusters that contain them, or use the default errors.",
    )


def _degenerate(
    cov_estimator: CovarianceEstimator, estimates: tuple[Estimate, ...]
) -> WarningText | None:
    drawn = [each.draws[:, each.std_errors >= 0] for each in estimates if each.draws is not None]
    if not drawn:
        return None
    lacking = np.isnan(np.hstack(drawn))
    failed, concerned = np.sum(lacking.any(axis=1)), np.sum(lacking.any(axis=0))
    if not failed:
        return None
    whose = "so the errors"
    if concerned < lacking.shape[1]:
        whose = f"but only for {concerned:,} of the {lacking.shape[1]:,} estimates, whose errors"
    return WarningText(
        "degenerate-draws",
        InferenceWarning,
        f"{failed:,} of {cov_estimator.plan.size:,} {cov_estimator.kind} draws were degenerate: an "
        f"estimate did not exist in them. They are left out, {whose} may be too small.",
    )
