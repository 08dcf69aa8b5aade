"""Would a more flexible control change the estimate? If so, say which to use."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._data import IVBlock
from mrlate.late._adjust import Adjustment
from mrlate.late._equations import Equations
from mrlate.late._estimator import LateEstimator
from mrlate.late._first_stage import LateFirstStage
from mrlate.late._interacted import solve_equations
from mrlate.late.diagnostics import _balance, _response
from mrlate.late.diagnostics._advice import LEVEL, Rival
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Values

_TRIED = 3  # The most controls whose remedies are fitted.
_WIDEST = 25  # The most columns of one term that can be interacted.
_SCREEN = 2.1  # A rough t statistic below which the exact one, at 1%, is not worth computing.


@dataclass(frozen=True)
class _Remedy:
    """A term to interact, and a ``form`` for it that is more flexible than a line, if there is one.

    ``columns`` gives a block's columns of the term, and ``curves`` those that the form adds.
    """

    term: str
    columns: Values
    form: str = ""
    curves: Values | None = None


def flexible_control(
    estimator: LateEstimator, cov_estimator: CovarianceEstimator
) -> WarningText | None:
    """If interacting a control, in a flexible form, would change the adjusted estimate."""
    first_stage, needed = estimator.first_stage, {}
    for remedy in _suspects(first_stage, cov_estimator):
        with suppress(MRLATEError):  # It is collinear with other terms, or has no first stage.
            mended = Rival.of(_mended(first_stage, remedy))
            if Rival.of(estimator.adjusted_system).differs(mended, cov_estimator):
                needed[remedy] = mended.value
    if not needed:
        return None
    names = " and ".join(repr(remedy.term) for remedy in needed)
    terms = dict.fromkeys([*first_stage.design.modifiers.terms, *(each.term for each in needed)])
    forms = " and ".join(f"{each.term} as {each.form}" for each in needed if each.form)
    moves = " and ".join(f"{effect:.4g}" for effect in needed.values())
    steps = f'interact="{" + ".join(terms)}"' + (f", and enter {forms}" if forms else "")
    text = (
        f"Being known varies with {names}, in a way that adjusting alone does not mend: a more "
        f"flexible model moves the adjusted estimate from "
        f"{Rival.of(estimator.adjusted_system).value:.4g} to {moves}. Refit with "
        f"{steps}. That averages the effect over everyone's {names}, not over the compliers'."
    )
    if first_stage.data.has_every_outcome:
        text += " For the compliers' effect, report bounds(misreporting=False)."
    return WarningText("response-varies", AssumptionWarning, text)


def _suspects(first_stage: LateFirstStage, cov_estimator: CovarianceEstimator) -> list[_Remedy]:
    """Remedies for the controls that fail the balance test worst, and for interacted ones.

    The test cannot see those, and interacting a control in the wrong form can do harm.
    """
    design, terms = first_stage.design, np.array(first_stage.data.control_terms)
    rough, testable = np.zeros(len(design.controls)), _balance.testable(first_stage)
    if testable.any():
        rough = np.abs(_rough_balance(first_stage))[: len(rough)] * testable
    worst: dict[str, int] = {}
    for column in np.argsort(-rough)[: np.count_nonzero(rough > _SCREEN)]:
        if len(worst) < _TRIED and np.count_nonzero(terms == terms[column]) <= _WIDEST:
            worst.setdefault(str(terms[column]), int(column))
    chosen = np.isin(np.arange(len(rough)), list(worst.values()))
    pvalues = _balance.covariate_effects(first_stage, chosen, cov_estimator).pvalues
    remedies = []
    for term, pvalue in zip(terms[: len(rough)][chosen], pvalues, strict=True):
        if pvalue * np.count_nonzero(terms == term) < LEVEL:
            remedies.append(_remedy(first_stage, str(term)))
    interacted = [*dict.fromkeys(design.modifiers.terms)][:_TRIED]
    reshaped = [_remedy(first_stage, term) for term in interacted]
    return remedies + [remedy for remedy in reshaped if remedy.form]


def _rough_balance(first_stage: LateFirstStage) -> Floats:
    """Each control's t statistic in the balance test, with a variance that needs no regression."""
    score = _response.effect_score(first_stage)

    def sums(block: IVBlock) -> tuple[Floats, Floats]:
        centred, scores = block.controls - first_stage.residualizer.means, block.w * score(block)
        return scores @ centred, scores**2 @ np.square(centred, out=centred)

    gaps, variances = first_stage.rows.total(sums)
    return gaps / np.sqrt(np.where(variances > 0, variances, np.inf))


def _remedy(first_stage: LateFirstStage, term: str) -> _Remedy:
    positions = np.flatnonzero(np.array(first_stage.data.control_terms) == term)
    if len(positions) > 1:
        positions = positions[first_stage.residualizer.kept[positions]]

    def columns(block: IVBlock) -> Floats:
        return block.controls[:, positions]

    def first_column(block: IVBlock) -> Floats:
        return block.controls[:, positions[0]]

    few = first_stage.data.few_values(first_column, 6) if len(positions) == 1 else ()
    if few is not None and len(few) <= 2:
        return _Remedy(term, columns)
    # bs(x, df=5) is a cubic spline with knots at the thirds. These columns and x span the same.
    levels = np.array([0, 1 / 3, 2 / 3, 1])
    low, *knots, high = first_stage.rows.quantiles([first_column], levels)[0]

    def curves(block: IVBlock) -> Floats:
        x, y = ((columns(block) - knot) / (high - low) for knot in knots)
        return np.hstack([x * x, x * x * x, np.maximum(x, 0) * x * x, np.maximum(y, 0) * y * y])

    name = f"I({term.replace(':', ' * ')})" if ":" in term else term
    return _Remedy(term, columns, f"bs({name}, df=5)" if few is None else f"C({name})", curves)


def _mended(first_stage: LateFirstStage, remedy: _Remedy) -> Equations:
    """The adjusted equations with the remedy's term interacted, in its flexible form."""
    is_interacted = remedy.term in first_stage.design.modifiers.terms

    def controls(block: IVBlock) -> Floats:
        if remedy.curves is None:
            return block.controls
        return side_by_side([block.controls, remedy.curves(block)], len(block))

    def modifiers(block: IVBlock) -> Floats:
        if is_interacted:
            return block.modifiers
        return side_by_side([block.modifiers, remedy.columns(block)], len(block))

    flexible = LateFirstStage(first_stage.data, controls, modifiers)
    return solve_equations(flexible, Adjustment(flexible).products)
