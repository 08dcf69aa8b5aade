"""What the logits for being known and for being treated may use: all that is observed.

The plain terms are hardly penalised. Products and curves are, since they only guard against a
wrong functional form.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.iv._augmented import with_gaps_filled
from mrlate.iv._binary import are_small
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._groups import Groups
from mrlate.linear._logit import Predictors
from mrlate.linear._matrices import side_by_side
from mrlate.linear._scaling import each_standardised, is_graded, normal_score

MAIN, MINOR, DUMMY = 0.1, 10.0, 4.0  # The penalties.
_FEW_INSTRUMENTS = 3  # Beyond these, only their combination enters the products.


def predictors(first_stage: FirstStage) -> Predictors:
    """Standardised columns, and the large groups. ``first_stage`` is that of Ta − Tb."""
    design, residualized = first_stage.design, first_stage.residualized
    z, z_tilde = (first_stage.rows.stacked(each) for each in (first_stage.z, first_stage.z_tilde))
    given = [*z.T]
    if len(given) > _FEW_INSTRUMENTS:
        z, z_tilde = z @ first_stage.coefficients, z_tilde @ first_stage.coefficients
    y = design.outcome.values[:, 0] - first_stage.data.y_mean
    residual = first_stage.rows.stacked(residualized.combination(residualized.vector(y=1)))
    # Rounded, so that ties stay ties, and a fitted part that is nothing is zero.
    residual, fitted = (np.round(part / y.std(), 9) for part in (residual, y - residual))
    controls = [*design.controls.values.T[first_stage.residualizer.kept]]
    y_score = normal_score(y)
    others = [*z_tilde.T, residual, fitted, y_score, *controls]
    others += with_gaps_filled(design.extras).values()
    if design.weights is not None:
        others.append(np.log(design.weights))
    instruments, others = [*each_standardised(z.T)], [*each_standardised(others)]
    main = [np.ones(design.nobs), *each_standardised(given), *others]

    def minor() -> Iterator[Floats]:
        for instrument in instruments:
            yield from (instrument * column for column in instruments + others)
        yield from (residual**2, y_score**2)
        for score in map(normal_score, filter(is_graded, [residual, *controls])):
            yield from (score, score**2)

    columns = np.fromiter(chain(main, each_standardised(minor())), (float, design.nobs)).T
    penalties = np.where(np.arange(columns.shape[1]) < len(main), MAIN, MINOR)
    large = [groups for groups in _partitions(design) if not are_small(groups, design)]
    return Predictors(columns, penalties, large, DUMMY)


def response_of_others(design: Design, known: Mask) -> Floats:
    """For each set of small groups, the share known among a row's companions: (nobs, sets)."""
    centred, shares = known - known.mean(), []
    small = [groups for groups in _partitions(design) if are_small(groups, design)]
    for groups in small:
        companions = np.maximum(groups.among_others(np.ones(design.nobs)), 1)
        shares.append(groups.among_others(centred) / companions)
    return side_by_side([*each_standardised(shares)], design.nobs)


def _partitions(design: Design) -> list[Groups]:
    return [*(effect.groups for effect in design.fixed_effects), *design.judges]
