"""Would adjusting, or a more flexible control, change the estimate? If so, say which to use."""

from dataclasses import dataclass

import numpy as np

from mrlate._errors import MRLATEError
from mrlate._typing import Floats
from mrlate._warnings import AssumptionWarning, WarningText
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.late import _balance, _response
from mrlate.late._adjust import Adjustment
from mrlate.late._equations import Equations
from mrlate.late._interacted import equations
from mrlate.late._response import LEVEL
from mrlate.late._stage import Column, Part, Stage
from mrlate.linear._matrices import dots, side_by_side, weighted

_TRIED = 3  # The most controls whose remedies are fitted.
_WIDEST = 25  # The most columns of one term that can be interacted.
_SCREEN = 2.1  # A rough t statistic below which the exact one, at 1%, is not worth computing.


@dataclass(frozen=True)
class _Remedy:
    """A term to interact, and a form for it that is more flexible than a line, if there is one."""

    term: str
    columns: Column
    form: str = ""
    curves: Column = lambda block: block.controls[:, :0]


def advice(system: Equations, cov_estimator: CovarianceEstimator, adjust: bool) -> tuple[str, bool]:
    """One piece of advice, or none; and whether it says that the adjusted estimate is off too."""
    stage = system.stage
    if not (stage.residualizer.rank or stage.design.fixed_effects):
        return "", False
    scores = _response.mark_scores(stage)
    suspects = _suspects(
        stage, cov_estimator, lever := stage.rows.kept(lambda b: b.w * scores(b)[:, 1])
    )
    adjusted = system
    if not adjust:
        adjustment = Adjustment(stage)
        if not (suspects or stage.interacted or _may_differ(system, adjustment, lever)):
            return "", False
        adjusted = equations(stage, adjustment.products)
    needed = {}
    for remedy in suspects:
        try:
            mended = _mended(stage, remedy)
        except MRLATEError:  # It is collinear with terms that are there, or has no first stage.
            continue
        if _differ(adjusted, mended, cov_estimator):
            needed[remedy] = _effect(mended)
    if needed:
        return _spelt_out(stage, needed, _effect(adjusted)), True
    if adjust or not _differ(system, adjusted, cov_estimator):
        return "", False
    return (
        WarningText(
            "adjustment-needed",
            AssumptionWarning,
            f"The paper's estimate, {_effect(system):.4g}, differs from the adjusted one, "
            f"{_effect(adjusted):.4g}: controls or effects that shift the outcome also predict "
            "whose treatment is known, which biases it. Refit with adjust=True.",
        )
    ), False


def _effect(system: Equations) -> float:
    return float(system.treatment_effects[0] @ system.values)


def _differ(first: Equations, second: Equations, cov_estimator: CovarianceEstimator) -> bool:
    """Whether two effects differ at 1%, and by more than half the first one's standard error."""
    one, other = (system.influence(system.treatment_effects[:1]) for system in (first, second))

    def influence(block: Part) -> Floats:
        return side_by_side([own := one(block), own - other(block)], len(block))

    values = np.array([_effect(first), _effect(first) - _effect(second)])
    both = cov_estimator.from_pass(values, first.stage.rows, influence, first.stage.n_params)
    return bool(both.pvalues[1] < LEVEL and abs(values[1]) > both.std_errors[0] / 2)


def _may_differ(system: Equations, adjustment: Adjustment, lever: Column) -> bool:
    """A quick look at the paper's and the adjusted estimate, with a variance that is not net."""
    stage = system.stage

    def sums(block: Part) -> tuple[Floats, float]:
        fitted, products = weighted(stage.fitted(block), block.weights), adjustment.products(block)
        moments = [dots(fitted[:, 0], products["y_ta"]), dots(fitted[:, 1], products["y_tb"])]
        return np.array(moments), float(np.square(lever(block) * adjustment.removed(block)).sum())

    moments, variance = stage.rows.total(sums)
    treated, untreated = moments / np.diag(stage.fitted_products)
    return abs(treated - untreated - _effect(system)) > _SCREEN * np.sqrt(variance)


def _suspects(stage: Stage, cov_estimator: CovarianceEstimator, lever: Column) -> list[_Remedy]:
    """Remedies for the controls that fail the balance test worst, and for interacted ones.

    The test cannot see those, and interacting a control in the wrong form can do harm.
    """
    design, terms = stage.design, np.array(stage.sample.control_terms)
    rough = np.zeros(len(design.controls))
    if (testable := _balance.testable(stage)).any():
        rough = np.abs(_rough_balance(stage, lever))[: len(rough)] * testable
    worst: dict[str, int] = {}
    for column in np.argsort(-rough)[: np.count_nonzero(rough > _SCREEN)]:
        if len(worst) < _TRIED and np.count_nonzero(terms == terms[column]) <= _WIDEST:
            worst.setdefault(str(terms[column]), int(column))
    chosen = np.isin(np.arange(len(rough)), list(worst.values()))
    pvalues = _balance.covariate_effects(stage, chosen, cov_estimator).pvalues
    tested = zip(terms[: len(rough)][chosen], pvalues, strict=True)
    failed = [str(term) for term, p in tested if p * np.count_nonzero(terms == term) < LEVEL]
    interacted = [
        _remedy(stage, term) for term in [*dict.fromkeys(design.modifiers.terms)][:_TRIED]
    ]
    return [_remedy(stage, term) for term in failed] + [each for each in interacted if each.form]


def _rough_balance(stage: Stage, lever: Column) -> Floats:
    """Each control's t statistic in the balance test, with a variance that needs no netting."""

    def sums(block: Part) -> tuple[Floats, Floats]:
        centred = block.controls - stage.residualizer.means
        return lever(block) @ centred, lever(block) ** 2 @ np.square(centred, out=centred)

    effects, variances = stage.rows.total(sums)
    return effects / np.sqrt(np.where(variances > 0, variances, np.inf))


def _remedy(stage: Stage, term: str) -> _Remedy:
    own = np.flatnonzero(np.array(stage.sample.control_terms) == term)
    own = own[stage.residualizer.kept[own]] if len(own) > 1 else own

    def columns(block: Part) -> Floats:
        return block.controls[:, own]

    few = stage.sample.few_values(lambda block: columns(block)[:, 0], 6) if len(own) == 1 else ()
    if few is not None and len(few) <= 2:
        return _Remedy(term, columns)
    # bs(x, df=5) is a cubic spline with knots at the thirds. These columns and x span the same.
    levels = np.array([0, 1 / 3, 2 / 3, 1])
    low, *knots, high = stage.rows.quantiles([lambda block: columns(block)[:, 0]], levels)[0]

    def curves(block: Part) -> Floats:
        x, y = ((columns(block) - knot) / (high - low) for knot in knots)
        return np.hstack([x * x, x * x * x, np.maximum(x, 0) * x * x, np.maximum(y, 0) * y * y])

    name = f"I({term.replace(':', ' * ')})" if ":" in term else term
    return _Remedy(term, columns, f"bs({name}, df=5)" if few is None else f"C({name})", curves)


def _mended(stage: Stage, remedy: _Remedy) -> Equations:
    new = remedy.term not in stage.design.modifiers.terms

    def controls(block: Part) -> Floats:
        return side_by_side([block.controls, remedy.curves(block)], len(block))

    def modifiers(block: Part) -> Floats:
        return side_by_side([block.modifiers, remedy.columns(block)][: 1 + new], len(block))

    flexible = Stage(stage.sample, controls, modifiers)
    return equations(flexible, Adjustment(flexible).products)


def _spelt_out(stage: Stage, needed: dict[_Remedy, float], adjusted: float) -> str:
    names = " and ".join(repr(remedy.term) for remedy in needed)
    terms = dict.fromkeys([*stage.design.modifiers.terms, *(remedy.term for remedy in needed)])
    forms = " and ".join(f"{each.term} as {each.form}" for each in needed if each.form)
    moves = " and ".join(f"{effect:.4g}" for effect in needed.values())
    return WarningText(
        "response-varies",
        AssumptionWarning,
        f"Being known varies with {names}, in a way that adjusting alone does not mend: a more "
        f"flexible model moves the adjusted estimate from {adjusted:.4g} to {moves}. Refit with "
        f'adjust=True and interact="{" + ".join(terms)}"{f", and enter {forms}" if forms else ""}.',
    )
