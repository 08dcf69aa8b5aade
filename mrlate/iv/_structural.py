"""The structural equation: Y − D·β̂ on the controls and fixed effects, where D is known.

With nothing unknown it is the second stage of 2SLS. Its coefficients are b = b(Y) − b(D)·β̂, for
b(·) those of least squares, so a row's influence on them has its influence on β̂ in it.
"""

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mrlate._errors import listing
from mrlate._typing import Floats, Mask
from mrlate._warnings import OmissionWarning, WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator, Scores
from mrlate.inference._directions import Directions
from mrlate.inference._estimate import Estimate, Wild
from mrlate.inference._reliability import about_the_errors
from mrlate.inference._small_sample import Factored, with_errors
from mrlate.inference._system import ControlDraws, estimate_system
from mrlate.iv._first_stage import IVBlock, known_weights
from mrlate.iv._two_stage import IVEstimator, IVFit, Regressors
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import add_times, dots, weighted


class Coefficients(NamedTuple):
    """The effect and then the controls' coefficients; and the controls' names."""

    estimate: Estimate
    control_names: list[str]

    def without(self, unidentified: Mask) -> "Coefficients":
        """The same, with NaN for the chosen coefficients."""
        if not unidentified.any():
            return self
        estimate, blank = self.estimate.unmeasured(unidentified), np.where(unidentified, np.nan, 0)
        tests = zip(estimate.wild, unidentified, strict=False)
        estimate = replace(
            estimate,
            values=estimate.values + blank,
            draws=None if estimate.draws is None else estimate.draws + blank,
            wild=tuple(None if is_blank else test for test, is_blank in tests),
        )
        return self._replace(estimate=estimate)


class RSquared(NamedTuple):
    """R², and R² adjusted for the number of parameters."""

    plain: float
    adjusted: float


class StructuralEquation:
    """The outcome less the treatment's effect, regressed on the controls and fixed effects.

    Attributes
    ----------
    residualized : Residualized
        ``y`` and the regressors ``d``, net of the controls and fixed effects on the known rows.
    residual : callable
        Gives a block's residuals (n,), which mean nothing where the treatment is unknown.
    """

    def __init__(self, estimator: IVEstimator) -> None:
        self.estimator, self.first_stage = estimator, estimator.first_stage
        self.design, self.rows = self.first_stage.design, self.first_stage.rows
        self.regressors, self.effect = estimator.regressors, estimator.effect
        columns = self.first_stage.residualized
        if estimator.n_unknown:
            columns = self.first_stage.reweighted({known_weights: 1.0})
        if self.design.modifiers:
            self.residualized = columns.joined(partial(_regressors, self.regressors))
        else:  # The first stage has these columns already.
            self.residualized = columns.named(d=self.first_stage.endog[: len(self.effect)])
        self.residualizer = columns.residualizer
        self._to_residual = self.residualized.vector(y=1, d=-self.effect)
        self.residual = self.residualized.combination(self._to_residual)

    def residuals(self) -> Floats:
        """Each row's residual, (nobs,); NaN where its treatment is unknown."""
        known = self.regressors.known
        return self.rows.stacked(lambda b: np.where(known(b.treatment), self.residual(b), np.nan))

    def outcome_less_effect(self, block: IVBlock) -> Floats:
        """A block's Y − D·β̂ (n,), from the outcome's mean. Unknown rows have a number too."""
        columns = self.regressors.columns(block.treatment, block.modifiers)
        return np.nan_to_num(block.y - columns @ self.effect)

    def least_squares(self) -> LinearSystem:
        """The same equation by OLS, as if the treatment were exogenous."""
        return LinearSystem(self.residualized, [Equation("y", "d", "d")])

    def rsquared(self) -> RSquared:
        """The share of the outcome's variance, among the known rows, that is not left over."""
        (at,), centred = self.residualized.at["y"], int(self.design.intercept)
        total = self.residualized.spreads[at] ** 2
        if not centred:  # Through the origin, as in other libraries, it is taken around zero.
            total += self.residualized.means[at] ** 2 * self.residualizer.total_weight
        left = self._residual_squares / total if total else np.nan
        n_absorbed, known = centred, self.regressors.known
        if self.design.fixed_effects:
            design = replace(self.design, clusters=(), drop_singletons=False)
            design = design.where(lambda chunk: known(chunk.treatment.values))
            n_absorbed = design.absorbed_parameters
        df_resid = self._n_known - n_absorbed - self.residualizer.rank - len(self.effect)
        adjusted = 1 - left * (self._n_known - centred) / df_resid if df_resid > 0 else np.nan
        return RSquared(1 - left, adjusted)

    @property
    def values(self) -> Floats:
        """The effect, the intercept, and the kept controls' slopes: (k + 1 + rank,).

        Beside fixed effects the intercept means nothing.
        """
        coefficients = self._on_controls @ self._to_residual
        coefficients[0] += self.first_stage.data.y_mean
        return np.append(self.effect, coefficients)

    def coefficients(self, effect: Estimate, cov_estimator: CovarianceEstimator) -> Coefficients:
        """The `values` with their errors, as the caller wrote the controls.

        They agree with the ``effect`` that has been estimated already.
        """
        values, n_effects = self.values, len(self.effect)
        matrix, names = self._as_written()
        if cov_estimator.is_small_sample:
            reported = Estimate(values).combined(matrix).values
            return Coefficients(self._small_sample(reported, effect, cov_estimator), names)
        if cov_estimator.resamples:
            return Coefficients(self._resampled(effect, cov_estimator), names)
        estimate = cov_estimator.estimate(
            values,
            n_params=self.estimator.n_params,
            influence=self._influence,
            unadjusted=self._unadjusted_covariance,
            wild_tests=lambda _: effect.wild + self._wild_tests(cov_estimator),
        )
        unmeasured = np.isnan(np.append(effect.std_errors, values[n_effects:]))
        estimate = estimate.unmeasured(unmeasured).combined(matrix)
        if estimate.sandwich is None or estimate.fallback is None:
            return Coefficients(estimate, names)
        # Many dummies make a repair likely, and it must not change the errors that need none.
        variances, summed = np.diag(estimate.sandwich).copy(), np.diag(estimate.fallback)
        variances[:n_effects] = np.diag(effect.cov)
        ratios = np.divide(variances, summed, out=np.ones(len(summed)), where=variances > 0)
        fallback = estimate.fallback * np.sqrt(np.outer(ratios, ratios))
        return Coefficients(replace(estimate, fallback=fallback), names)

    def unidentified(self) -> Mask:
        """Which reported coefficients would change if another collinear control were dropped.

        A copy of one control changes none, and nor does the last of some shares that sum to one:
        with those left out, the others mean what they usually do.
        """
        residualizer, controls = self.residualizer, self.first_stage.controls
        kept, matrix = residualizer.kept, self._as_written()[0]
        if kept.all():
            return np.zeros(len(matrix), dtype=bool)
        dropped = residualizer.residualize(lambda block: {"x": controls(block)[:, ~kept]})
        slopes, noise = dropped.slopes, 10 * dropped.floors
        involved = (
            np.abs(slopes) > np.linalg.norm(residualizer.from_basis(), axis=1)[:, None] * noise
        )
        if not involved.any():
            return np.zeros(len(matrix), dtype=bool)
        slopes = slopes * involved
        left = self.first_stage.data.range_of(
            lambda block: controls(block)[:, ~kept] - controls(block)[:, kept] @ slopes
        )
        noise = noise / np.sqrt(residualizer.total_weight)
        terms = np.array(self.first_stage.data.control_terms)
        is_plain = (left.high - left.low <= 100 * noise) & ~np.isin(terms[~kept], terms[kept])
        are_shares = (np.isclose(slopes, -1) == involved).all(axis=0)
        arbitrary = involved.any(axis=0) & ~(is_plain & (are_shares | (involved.sum(axis=0) == 1)))
        intercepts = dropped.means - residualizer.means[kept] @ slopes
        moved = np.vstack([np.abs(intercepts) > noise, involved])[:, arbitrary].any(axis=1)
        return np.abs(np.nan_to_num(matrix[:, len(self.effect) :])) @ moved > 0

    def _small_sample(
        self, reported: Floats, effect: Estimate, cov_estimator: CovarianceEstimator
    ) -> Estimate:
        """The effect keeps its own error: this regression lacks the unknown rows."""
        scores, count, n_params = self.scores(), len(effect.values), self.estimator.n_params
        own = correlated = cov_estimator.of_scores(reported, scores, n_params)
        if self.estimator.n_unknown and cov_estimator.options.controls:
            correlated = cov_estimator.textbook.of_scores(reported, scores, n_params)
        covariance = with_errors(
            correlated.cov, np.append(effect.std_errors, own.std_errors[count:])
        )
        covariance[:count, :count] = effect.cov
        df = np.append(effect.each_df, own.each_df[count:])
        return Estimate(reported, covariance).with_df(df).unmeasured(np.isnan(reported))

    def _resampled(self, effect: Estimate, cov_estimator: CovarianceEstimator) -> Estimate:
        """In each draw, the controls are fitted to what that draw's effect leaves."""
        plan, count, matrix = cov_estimator.plan, len(self.effect), self._as_written()[0]
        effects = np.empty((plan.size, 0)) if effect.draws is None else effect.draws
        in_fit = effects
        if self.design.modifiers:
            on_fit = self.regressors.influence_on_fit
            moves = self.rows.stacked(lambda block: on_fit(block, np.zeros((len(block), count))))
            moves = plan.clusters.sums(moves) if plan.clusters else moves
            in_fit = effects + [plan.change_in_total(moves, draw) for draw in range(plan.size)]
        to_residuals = np.tile(self.residualized.vector(y=1), (plan.size, 1))
        to_residuals[:, self.residualized.at["d"]] = -in_fit
        on_controls = to_residuals @ self._on_controls.T
        on_controls[:, 0] += self.first_stage.data.y_mean
        unmoved = Estimate(np.hstack([effects, on_controls])).combined(matrix).values
        on_basis = np.nan_to_num(matrix[:, count:]) @ self._on_basis
        draws = partial(ControlDraws.of, self.residualized, to_residuals, on_basis, unmoved)
        estimate = cov_estimator.estimate(
            Estimate(self.values).combined(matrix).values, replicators=[draws]
        )
        assert estimate.draws is not None
        # A coefficient that one unit identifies is lost in 37% of a bootstrap's draws, and in a
        # jackknife's one. The other draws would show next to none of its error.
        lost = np.isnan(estimate.draws[~np.isnan(effects).any(axis=1)]).mean(axis=0)
        estimate.draws[:, lost > (0 if estimate.jackknife else 0.3)] = np.nan
        return estimate

    def scores(self) -> Scores:
        """Those of the effect, and then of the controls' coefficients as they are reported."""
        residualizer, on_effect = self.residualizer, self.estimator.directions()
        on_instruments = on_effect.loadings[1 + on_effect.residualizer.rank :].T
        loadings = np.block(
            [
                [np.zeros((len(self.effect), len(self._on_basis))), on_instruments],
                [self._on_basis, -self._through_effect @ on_instruments],
            ]
        )
        matrix = np.nan_to_num(self._as_written()[0])
        directions = Directions(residualizer, on_effect.instruments, loadings.T)
        directions, count = directions.combined(matrix), len(self.effect)
        influence_of, instruments = self.estimator.influence().of_block, on_effect.instruments

        def rest(block: IVBlock, residual: Floats) -> Floats:
            influence = influence_of(block)
            moving = self.regressors.influence_on_fit(block, influence)
            return np.hstack([influence, moving, weighted(instruments(block), residual)])

        through_effect = matrix[:, count:] @ self._through_effect
        along = directions.loadings[len(self._on_basis) :]
        mixing = np.vstack([np.eye(count, len(matrix)), -through_effect.T, -along])
        whole = self._influence(matrix).of_block
        return Scores(Factored(whole, self.residual, rest, mixing), directions)

    def _wild_tests(self, cov_estimator: CovarianceEstimator) -> tuple[Wild | None, ...]:
        """Of the intercept, which has none, and of the slopes if this is plain OLS or 2SLS."""
        first_stage, kept = self.first_stage, self.residualizer.kept
        if self.regressors != Regressors() or not kept.any():
            return (None,) * (1 + self.residualizer.rank)

        def columns(block: IVBlock) -> dict[str, Floats]:
            return {**first_stage.columns(block), "x": first_stage.controls(block)[:, kept]}

        on_effects = self.residualizer.with_controls(lambda block: np.empty((len(block), 0)))
        equation = Equation("y", (*first_stage.endog, "x"), ("z", "x"))
        system = LinearSystem(on_effects.residualize(columns), [equation])
        slopes, n_absorbed = system[equation][len(self.effect) :], self.design.absorbed_parameters
        (tested,) = estimate_system(system, cov_estimator, n_absorbed, [slopes], wild=True)
        return None, *tested.wild

    @property
    def _n_known(self) -> int:
        return self.design.nobs - self.estimator.n_unknown

    @cached_property
    def _on_controls(self) -> Floats:
        """The intercept and the slopes in b(Y) and b(D), (1 + rank, 1 + k)."""
        slopes, residualizer = self.residualized.slopes, self.residualizer
        intercepts = self.residualized.means - residualizer.means[residualizer.kept] @ slopes
        return np.vstack([intercepts, slopes])

    @property
    def _through_effect(self) -> Floats:
        """b(D), by which an error in the effect moves the other coefficients: (1 + rank, k)."""
        return self._on_controls[:, self.residualized.at["d"]]

    @cached_property
    def _residual_squares(self) -> float:
        def squares(block: IVBlock) -> Floats:
            values, weights = self.residual(block), self.residualizer.weights_of(block)
            return dots(values, values if weights is None else weights * values)

        return float(self.rows.total(squares))

    @cached_property
    def _on_basis(self) -> Floats:
        """What turns a column's products with the orthonormal basis into its b(·).

        That basis is the intercept's and then the controls', so this is (1 + rank, 1 + rank).
        """
        residualizer = self.residualizer
        slopes = residualizer.from_basis()
        on_basis = block_diag(residualizer.total_weight**-0.5, slopes)
        on_basis[0, 1:] = -residualizer.means[residualizer.kept] @ slopes
        return on_basis

    def _influence(self, matrix: Floats | None = None) -> BlockInfluence:
        """On the `values`, or on combinations of them that begin with the effect as it is."""
        on_effect, n_effects = self.estimator.influence().of_block, len(self.effect)
        to_coefficients = np.eye(len(self._on_basis))
        if matrix is not None:
            to_coefficients = matrix[n_effects:, n_effects:].T
        to_coefficients = np.pad(to_coefficients, [(0, 0), (n_effects, 0)])
        by_controls = self.residualizer.spanned_by(self._on_basis.T @ to_coefficients)
        through_effect = -self._through_effect.T @ to_coefficients

        def of_block(block: IVBlock) -> Floats:
            influence, scores = on_effect(block), by_controls(block)
            scores *= weighted(self.residual(block)[:, None], self.residualizer.weights_of(block))
            add_times(scores, self.regressors.influence_on_fit(block, influence), through_effect)
            scores[:, :n_effects] = influence
            return scores

        return BlockInfluence(self.rows, of_block)

    def _unadjusted_covariance(self) -> Floats:
        """Under homoskedasticity, the errors of β̂ and of b at a given β are uncorrelated."""
        variance = self._residual_squares / self._n_known
        of_controls = variance * self._on_basis @ self._on_basis.T
        of_effect = self.estimator.unadjusted_covariance()
        n_effects = len(self.effect)
        jacobian = np.eye(n_effects + len(of_controls))
        jacobian[n_effects:, :n_effects] = -self._through_effect
        return jacobian @ block_diag(of_effect, of_controls) @ jacobian.T

    def _as_written(self) -> tuple[Floats, list[str]]:
        """What turns the `values` into the reported coefficients, and the controls' names.

        A control that is collinear only among the known rows gets NaN.
        """
        names, kept = self.first_stage.data.control_names, self.residualizer.kept
        intercept, *slopes = np.eye(1 + len(names))[:, np.append(True, kept)]
        slopes = [
            row if is_kept else row * np.nan for row, is_kept in zip(slopes, kept, strict=True)
        ]
        rows = dict(compress(zip(names, slopes, strict=True), self.first_stage.residualizer.kept))
        if self.design.intercept and not self.design.fixed_effects:
            rows = _with_intercept(intercept, rows, self.design)
        spelt = self.design.recipe.spelt if self.design.recipe else str
        matrix = np.zeros((len(self.effect) + len(rows), len(self.effect) + len(intercept)))
        matrix[: len(self.effect), : len(self.effect)] = np.eye(len(self.effect))
        matrix[len(self.effect) :, len(self.effect) :] = np.reshape(
            [*rows.values()], (-1, len(intercept))
        )
        return matrix, [*map(spelt, rows)]


def reported_coefficients(
    estimator: IVEstimator, fit: IVFit
) -> tuple[Coefficients, list[WarningText]]:
    """What ``params`` holds, with the controls if they were asked for; and its errors' warnings."""
    cov_estimator = fit.cov_estimator
    if not cov_estimator.options.controls:
        return Coefficients(fit.effect, []), about_the_errors(cov_estimator, fit.effect)
    equation = StructuralEquation(estimator)
    coefficients = equation.coefficients(fit.effect, cov_estimator)
    identified, warnings = only_identified(equation, coefficients)
    return identified, warnings + about_the_errors(cov_estimator, coefficients.estimate)


def only_identified(
    equation: StructuralEquation, coefficients: Coefficients
) -> tuple[Coefficients, list[WarningText]]:
    """The coefficients with NaN for those that are not identified, and the warning of it."""
    unidentified = equation.unidentified()
    if not unidentified.any():
        return coefficients, []
    names = list(compress(coefficients.control_names, unidentified[len(equation.effect) :]))
    text = (
        f"The coefficients of {listing(names, 6)} are not identified, and are NaN: they depend on "
        "which collinear term is dropped. Leave out a term, or merge two levels."
    )
    quotes = tuple(repr(name) for name in names[:6] if "[" in name and len(names) > 10)
    warning = WarningText("not-identified", OmissionWarning, text, quotes)
    return coefficients.without(unidentified), [warning]


def _regressors(regressors: Regressors, block: IVBlock) -> dict[str, Floats]:
    return {"d": regressors.columns(block.treatment, block.modifiers)}


def _with_intercept(
    intercept: Floats, slopes: dict[str, Floats], design: Design
) -> dict[str, Floats]:
    """Add the intercept, or give it back to the controls that it stood for."""
    constant = design.recipe.constant if design.recipe else {}
    if not constant:
        return {"Intercept" if "Intercept" not in slopes else "(Intercept)": intercept, **slopes}
    rows = {}
    for name, multiple in constant.items():
        if multiple or name in slopes:
            rows[name] = slopes.get(name, 0) + multiple * intercept
    return rows | {name: row for name, row in slopes.items() if name not in rows}
