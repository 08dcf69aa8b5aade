"""One instrument from many judges, in which no row helps to predict its own treatment.

It is that of Kolesár's (2013) UJIVE. H₁ projects on the controls, the effects and the judges, and
H₀ on the first two alone. For a treatment T and a cluster C, which may be a single row,

    g_C = (H₁T − H₀T)_C − (H₁ − H₀)_CC · (I − H₁,CC)⁻¹ · (T − H₁T)_C.

Several sets of clusters are left out by inclusion and exclusion. Each set's g, and that of each of
their crossings, counts by the weight of the judge's other rows that it rests on. Of a judge's plain
mean, that leaves just the rows that share no cluster with this one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations

import numpy as np

from mrlate._errors import EstimationError, InputError
from mrlate._limits import MOST_ROWS_LEFT_OUT
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.base._bootstrap import copies_in
from mrlate.data._coding import Columns
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.inference._small_sample import with_errors
from mrlate.iv._first_stage import FirstStage, indicators
from mrlate.linear._fixed_effects import FixedEffect, singletons
from mrlate.linear._groups import Groups
from mrlate.linear._hat import HatMatrix
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import cross, side_by_side, times, weighted

_FITS_ITSELF = 1 - 1e-8  # A leverage.
_MATTERS = 0.1  # A share of the variance. Less costs a 95% interval at most one point.
_SURELY_NEGATIVE = -5  # A t statistic, which is wider than normal if the judges are alike.


def known_contrast(design: Design) -> Floats:
    """(Ta − Tb)/2, (nobs, 1), which moves as the treatment does if none is unknown."""
    ta, tb = indicators(design.treatment.values)
    return (ta[:, None] / 2) - (tb[:, None] / 2)


def with_leave_out(design: Design, treatments: Callable[[Design], Floats]) -> Design:
    """The design with an instrument for each set of judges and each column of ``treatments``.

    Rows that the judges, the effects and the controls fit exactly are dropped, and so are
    judges whose cases all share a cluster.
    """
    if not design.judges:
        return design
    design, hats = _on_usable_rows(design)
    without = _hat(design, ())
    leverage_without, values = without.diagonal(), treatments(design)
    net = without.residualizer.residuals(values)
    columns, lent, warnings = {}, {}, list(design.warnings)
    for judges, (hat, leverage) in zip(design.judges, hats, strict=True):
        if np.max(leverage - leverage_without) < 1e-9:
            raise InputError(
                f"The controls and fixed effects already tell the levels of {judges.name!r} apart, "
                "so leave_out() has no variation. Leave out the term that determines them."
            )
        residuals = hat.residualizer.residuals(values)
        fitted, ratio = net - residuals, (leverage - leverage_without) / (1 - leverage)
        units, weights = _units(design, judges), _weights(design)
        own_part = np.zeros_like(residuals)
        for sign, clusters in _crossings(units):
            part = ratio[:, None] * residuals
            for rows in hat.batches(clusters) if clusters else ():
                part[rows] = _part_of_clusters(design, hat, without, rows, residuals)
            own_part += sign * judges.among_others(weights, clusters)[:, None] * part
        others = _among_others(judges, units, weights)
        leniency = fitted - own_part / others[:, None]
        _require_not_negative(design, judges, without.residualizer.residuals(leniency), net)
        # The share of a judge's dummy that the controls and effects leave.
        free = np.clip(judges.sums(leverage - leverage_without), 0, 1)
        for number, column in enumerate(leniency.T):
            which = f"[{design.treatment.names[number]}]" if values.shape[1] > 1 else ""
            name, scaled = f"leave_out({judges.name}){which}", weights * net[:, number]
            own = judges.sums(scaled)[judges.codes] - _among_others(judges, units, scaled)
            columns[name], lent[name] = column, np.sqrt(free)[judges.codes] * own / others
        for clusters, _ in _clusters_within(design, judges):
            warnings += _about_large_clusters(design, clusters)
        if design.weights is not None:
            warnings += _about_weights(
                design.weights, judges, leverage_without, ratio, fitted, residuals
            )
    return replace(
        design,
        instruments=Columns.stack(columns, design.nobs).joined(design.instruments),
        lent=Columns.stack(lent, design.nobs),
        warnings=tuple(warnings),
    )


def mutual_covariance(
    first_stage: FirstStage,
    system: LinearSystem,
    combinations: Floats,
    cov_estimator: CovarianceEstimator,
) -> Floats:
    """What leave-out instruments add to the covariance of combinations (k, c) of coefficients.

    Two cases of a judge are each in the other's instrument, so their scores covary although their
    errors do not (Chao, Swanson, Hausman, Newey and Woutersen 2012). Where the judges are alike,
    that can be half of the variance. Pairs within a cluster are counted already.
    """
    design, usable = first_stage.design, first_stage.usable
    total, used = np.zeros((len(combinations),) * 2), combinations.any(axis=0)
    if not (design.lent and cov_estimator.has_errors):
        return total
    residualized, loadings = system.residualized, np.zeros((len(usable), int(used.sum())))
    loadings[usable] = system.fitted_instruments[residualized.at["z"]][:, used]
    residuals = first_stage.rows.stacked(residualized.combinations(system.residuals[:, used]))
    of_each_set = np.split(np.arange(len(design.lent)), len(design.judges))
    for judges, own in zip(design.judges, of_each_set, strict=True):
        lent = times(weighted(design.lent.values[:, own], design.weights), loadings[own])
        scores = times(residuals * lent, combinations[:, used].T)
        by_judge = judges.sums(scores)
        total += by_judge.T @ by_judge
        for sign, groups in _crossings(cov_estimator.clusters):
            by_cell = judges.crossed(groups).sums(scores) if groups else scores
            total -= sign * cross(by_cell, by_cell)
    return total


def with_mutual_covariance(
    estimate: Estimate,
    first_stage: FirstStage,
    system: LinearSystem,
    combinations: Floats,
    cov_estimator: CovarianceEstimator,
) -> Estimate:
    """The default errors of those combinations count it where it matters. The others do not."""
    if not (first_stage.design.lent and cov_estimator.is_small_sample):
        return estimate
    added = mutual_covariance(first_stage, system, combinations, cov_estimator).diagonal()
    variances = estimate.cov.diagonal()
    errors = np.sqrt(variances + np.where(added > _MATTERS * variances, added, 0))
    return replace(estimate, sandwich=with_errors(estimate.cov, errors))


def _require_not_negative(design: Design, judges: Groups, leniency: Floats, net: Floats) -> None:
    """Refuse a first stage that only a row's own treatment can explain. Both are (nobs, k)."""
    scaled = weighted(leniency, design.weights)
    products, squares = (scaled * net).sum(axis=0), (scaled * leniency).sum(axis=0)
    if (products >= 0).all():
        return
    scores = scaled * (net - leniency * products / np.where(squares > 0, squares, 1))
    sums = [scores, *(clusters.sums(scores) for clusters in _units(design, judges))]
    errors = np.max([np.linalg.norm(each, axis=0) for each in sums], axis=0)
    if (products < _SURELY_NEGATIVE * errors).any():
        raise EstimationError(
            f"The first stage of leave_out({judges.name}) is negative, which leniency cannot "
            f"cause: the levels of {judges.name!r} differ less than they would by chance, so the "
            "other rows only mirror a row's own treatment. If each is dealt the same mix of cases, "
            "absorb the kinds of case; if each fills a quota, there is no instrument."
        )


def _weights(design: Design) -> Floats:
    return np.ones(design.nobs) if design.weights is None else design.weights


def _hat(design: Design, judges: tuple[Groups, ...]) -> HatMatrix:
    controls = design.controls.values
    if design.modifiers:
        controls = side_by_side([controls, design.modifiers.values], design.nobs)
    effects = [FixedEffect(groups, np.empty((design.nobs, 0))) for groups in judges]
    return HatMatrix(controls, design.weights, [*effects, *design.fixed_effects])


def _on_usable_rows(design: Design) -> tuple[Design, list[tuple[HatMatrix, Floats]]]:
    """The design on the rows that can be left out, and H₁ with its diagonal for each set."""
    reason = f"cannot be left out: {', '.join(judges.name for judges in design.judges)}"
    while True:
        partitions = [*design.judges, *(effect.groups for effect in design.fixed_effects)]
        to_drop = singletons([groups.codes for groups in partitions], np.ones(design.nobs))
        if not to_drop.any():
            to_drop = np.any([_lacks_others(design, each) for each in design.judges], axis=0)
        if not to_drop.any():
            hats = [_hat(design, (judges,)) for judges in design.judges]
            leverages = [hat.diagonal() for hat in hats]
            to_drop = np.max(leverages, axis=0) > _FITS_ITSELF
            if not to_drop.any():
                return design, list(zip(hats, leverages, strict=True))
            del hats  # They can be large.
        if to_drop.all():
            raise InputError(
                f"No row can be left out: each is the only one of its {design.judges[0].name!r}, "
                "given the controls and effects. leave_out() takes a category with several rows in "
                "each level. Give a number, such as a leniency, without it."
            )
        design = design.without(to_drop, reason)


def _clusters_within(design: Design, judges: Groups) -> Iterator[tuple[Groups, Mask]]:
    """Each set of clusters that cuts through caseloads, and the rows whose judge it holds whole.

    Clusters that hold most judges whole, such as courts, are passed over.
    """
    for clusters in design.clusters:
        some_cluster = np.empty(judges.count, np.intp)
        some_cluster[judges.codes] = clusters.codes
        is_held = (judges.sums(clusters.codes != some_cluster[judges.codes]) == 0)[judges.codes]
        if is_held.mean() < 0.5:
            yield clusters, is_held


def _units(design: Design, judges: Groups) -> list[Groups]:
    """The partitions whose groups are left out whole. In a draw, they hold their rows' copies."""
    units = [_with_large_ones_split(each) for each, _ in _clusters_within(design, judges)]
    copies = copies_in(design)
    if copies is None:
        return units
    return [each.merged(copies) for each in units] or [copies]


def _with_large_ones_split(clusters: Groups) -> Groups:
    is_large = (np.bincount(clusters.codes) > MOST_ROWS_LEFT_OUT)[clusters.codes]
    singles = clusters.count + np.arange(len(is_large))
    return Groups.from_codes(clusters.name, np.where(is_large, singles, clusters.codes))


def _crossings(units: Sequence[Groups]) -> Iterator[tuple[int, Groups | None]]:
    """The terms of inclusion and exclusion, each with its sign. None stands for single rows."""
    if not units:
        yield 1, None
    for size in range(len(units)):
        for some in combinations(units, size + 1):
            yield (-1) ** size, reduce(Groups.crossed, some)


def _among_others(judges: Groups, units: Sequence[Groups], values: Floats) -> Floats:
    """For each row, a vector's total over the rows of its judge that share no unit with it."""
    return np.sum([sign * judges.among_others(values, each) for sign, each in _crossings(units)], 0)


def _lacks_others(design: Design, judges: Groups) -> Mask:
    """The rows whose judge has no case outside their clusters."""
    lacks = _among_others(judges, _units(design, judges), np.ones(design.nobs)) == 0
    return np.any([lacks, *(is_held for _, is_held in _clusters_within(design, judges))], axis=0)


def _part_of_clusters(
    design: Design, hat: HatMatrix, without: HatMatrix, rows: Integers, residuals: Floats
) -> Floats:
    """The formula's second term, (clusters, size, treatments)."""
    roots = 1.0 if design.weights is None else np.sqrt(design.weights[rows, None])
    blocks = hat.blocks(rows)
    # A cluster may hold a whole absorbed group. Nothing is left in that direction to be solved for.
    free = (1 + 1e-9) * np.eye(rows.shape[1]) - blocks
    return (blocks - without.blocks(rows)) @ np.linalg.solve(free, roots * residuals[rows]) / roots


def _about_large_clusters(design: Design, clusters: Groups) -> list[WarningText]:
    count = np.count_nonzero(np.bincount(clusters.codes) > MOST_ROWS_LEFT_OUT)
    if not count or any(effect.groups.is_nested_in(clusters) for effect in design.fixed_effects):
        return []
    text = (
        f"{count:,} clusters of {clusters.name!r} have over {MOST_ROWS_LEFT_OUT:,} rows, too many "
        "for leave_out() to leave out whole, so only each row itself was. A shock that a cluster "
        "shares can then bias the estimate, unless it is absorbed. Add the clusters to the fixed "
        "effects."
    )
    return [WarningText("clusters-not-left-out", AssumptionWarning, text)]


def _about_weights(
    weights: Floats,
    judges: Groups,
    leverage_without: Floats,
    ratio: Floats,
    fitted: Floats,
    residuals: Floats,
) -> list[WarningText]:
    """Residualizing g brings a row's own treatment back, if ``ratio`` varies within its judge.

    Its trace, over the first stage, is the share of OLS's bias that the estimate keeps.
    """
    within = ratio - (judges.sums(weights * ratio) / judges.sums(weights))[judges.codes]
    noise = residuals[:, 0] ** 2
    returned = (weights * leverage_without) @ within * noise.mean()
    first_stage = weights @ (fitted[:, 0] ** 2 - ratio * noise)
    if abs(returned) <= 0.03 * abs(first_stage):
        return []
    text = (
        f"The weights vary within the levels of {judges.name!r}, whose cases are few, so "
        "leave_out() does not take a row's own treatment out in full, and the estimate leans "
        f"towards OLS. Fit without weights, or with their mean for each {judges.name!r}."
    )
    return [WarningText("leave-out-weights", AssumptionWarning, text)]
