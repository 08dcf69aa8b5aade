"""One instrument from many judges, in which no row helps to predict its own treatment.

It is that of Kolesár's (2013) UJIVE. H₁ projects on the controls, the effects and the judges, and
H₀ on the first two alone. For a treatment T and a cluster C, which may be a single row,

    g_C = (H₁T − H₀T)_C − (H₁ − H₀)_CC · (I − H₁,CC)⁻¹ · (T − H₁T)_C.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrlate._errors import InputError
from mrlate._limits import MOST_ROWS_LEFT_OUT
from mrlate._typing import Floats, Integers, Mask
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.data._coding import Columns
from mrlate.data._design import Design
from mrlate.iv._first_stage import indicators
from mrlate.linear._fixed_effects import FixedEffect, singletons
from mrlate.linear._groups import Groups
from mrlate.linear._hat import HatMatrix
from mrlate.linear._matrices import side_by_side

_FITS_ITSELF = 1 - 1e-8  # A leverage.
_WORKSPACE = 2**21  # Numbers in one batch of clusters.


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
    leverage_without, values, columns = without.diagonal(), treatments(design), {}
    warnings = list(design.warnings)
    for judges, (hat, leverage) in zip(design.judges, hats, strict=True):
        if np.max(leverage - leverage_without) < 1e-9:
            raise InputError(
                f"The controls and fixed effects already tell the levels of {judges.name!r} apart, "
                "so leave_out() has no variation. Leave out the term that determines them."
            )
        residuals = hat.residualizer.residuals(values)
        fitted = without.residualizer.residuals(values) - residuals
        ratio = (leverage - leverage_without) / (1 - leverage)
        own_part = ratio[:, None] * residuals
        clusters, _ = _clusters_within(design, judges)
        if clusters:
            warnings += _about_large_clusters(clusters)
            for rows in _by_size(clusters, hat.width):
                own_part[rows] = _part_of_clusters(design, hat, without, rows, residuals)
        for number, column in enumerate((fitted - own_part).T):
            which = f"[{design.treatment.names[number]}]" if values.shape[1] > 1 else ""
            columns[f"leave_out({judges.name}){which}"] = column
        if design.weights is not None:
            warnings += _about_weights(
                design.weights, judges, leverage_without, ratio, fitted, residuals
            )
    instruments = Columns.stack(columns, design.nobs).joined(design.instruments)
    return replace(design, instruments=instruments, warnings=tuple(warnings))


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
            to_drop = np.any([_clusters_within(design, each)[1] for each in design.judges], axis=0)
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


def _clusters_within(design: Design, judges: Groups) -> tuple[Groups | None, Mask]:
    """The first set of clusters that cuts through caseloads, and the rows whose judge it does not.

    Those cannot be left out. Clusters that hold most judges whole, such as courts, are passed over.
    """
    for clusters in design.clusters:
        some_cluster = np.empty(judges.count, np.intp)
        some_cluster[judges.codes] = clusters.codes
        is_held = (judges.sums(clusters.codes != some_cluster[judges.codes]) == 0)[judges.codes]
        if is_held.mean() < 0.5:
            return clusters, is_held
    return None, np.zeros(design.nobs, dtype=bool)


def _by_size(clusters: Groups, width: int) -> Iterator[Integers]:
    """The rows of the clusters that are left out whole, in batches (clusters, size)."""
    sizes, order = np.bincount(clusters.codes), np.argsort(clusters.codes, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[(sizes > 1) & (sizes <= MOST_ROWS_LEFT_OUT)]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        batch = max(_WORKSPACE // (size * max(size, width)), 1)
        yield from (rows[start : start + batch] for start in range(0, len(rows), batch))


def _part_of_clusters(
    design: Design, hat: HatMatrix, without: HatMatrix, rows: Integers, residuals: Floats
) -> Floats:
    """The formula's second term, (clusters, size, treatments)."""
    roots = 1.0 if design.weights is None else np.sqrt(design.weights[rows, None])
    blocks = hat.blocks(rows)
    # A cluster may hold a whole absorbed group. Nothing is left in that direction to be solved for.
    free = (1 + 1e-9) * np.eye(rows.shape[1]) - blocks
    return (blocks - without.blocks(rows)) @ np.linalg.solve(free, roots * residuals[rows]) / roots


def _about_large_clusters(clusters: Groups) -> list[WarningText]:
    count = np.count_nonzero(np.bincount(clusters.codes) > MOST_ROWS_LEFT_OUT)
    if not count:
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
