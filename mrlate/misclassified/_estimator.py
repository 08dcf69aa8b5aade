"""Fit the model: IV, the GMM estimates, the cells and the test."""

from dataclasses import dataclass, replace

import numpy as np

from mrlate._stored._state import Migrated
from mrlate._typing import Floats, Integers
from mrlate._warnings import WarningText
from mrlate.data._design import Design
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._estimate import Estimate, critical_value
from mrlate.inference._options import SMALL_SAMPLE
from mrlate.inference._reliability import about_the_errors
from mrlate.iv._two_stage import TwoStageFit
from mrlate.misclassified import _checks, _gmm, _rates
from mrlate.misclassified._gmm import EFFECT, GMM, IV, PARAMS
from mrlate.misclassified._moments import Moments
from mrlate.misclassified._rates import Cells, instrument_levels
from mrlate.misclassified._selection import Grid, SelectionTest, bonferroni


@dataclass(frozen=True)
class Settings:
    """The model's assumptions, and how its test is run.

    Attributes
    ----------
    identify : str
        What the intervals and tests rest on, as in `SelectionTest`.
    automatic : bool
        Whether ``identify=`` was left out. It is then ``"bounds"``, or ``"first_stage"`` in a fit
        with too many controls, and the estimates come from higher moments where the data allow.
    """

    identify: str
    rates: _rates.Rates
    statistic: str = "invariant"
    grid_step: float = 0.005
    reps: int = 5000
    seed: int = 0
    automatic: bool = False

    @property
    def all_known(self) -> bool:
        """Whether both rates are known, so that the effect is a known multiple of IV."""
        return not _rates.unknown(self.rates).any()

    @property
    def identified(self) -> bool:
        """Whether the assumptions give a point estimate."""
        return self.identify in ("moments", "exogenous") or self.all_known

    @property
    def adds_estimate(self) -> bool:
        """Whether any estimate rests on more than the intervals do."""
        return self.automatic and not self.all_known

    @property
    def uses_outcome(self) -> bool:
        """Whether the outcome's distribution limits the rates, beside the first stage."""
        return self.identify != "first_stage"


@dataclass(frozen=True)
class MisclassifiedFit(Migrated):
    """What one fit yields.

    Attributes
    ----------
    gmm : Estimate
        What `_gmm.solve` lists. Results that were stored may lack θ₂ and θ₃.
    test : SelectionTest or None
        None if no errors were asked for.
    doubted : bool
        Whether a check found that the higher moments cannot be expected to hold.
    hybrid_df : float
        The degrees of freedom for GMM's interval within the hybrid one.
    withheld : str
        Why a fit that would add an estimate has none.
    """

    settings: Settings
    gmm: Estimate
    theta: Estimate
    reduced_form: Estimate
    first_stage: Estimate
    instruments: tuple[str, ...]
    cells: Cells
    test: SelectionTest | None
    cov_estimator: CovarianceEstimator
    n_params: int
    warnings: tuple[WarningText, ...]
    doubted: bool = False
    hybrid_df: float = np.inf
    withheld: str = ""

    def robust_intervals(self, level: float, identify: str | None = None) -> Floats:
        """Intervals (3, 2) for β, α₀ and α₁ that hold jointly, with half of the risk given to θ₁.

        With ``identify``, they rest on that in place of the model's assumptions.
        """
        if self.test is None:
            return np.full((3, 2), np.nan)
        if self.settings.all_known:
            rates = _rates.least(self.settings.rates)
            effect = self.theta.default_interval(level) * (1 - rates.sum())
            return np.vstack([effect, np.column_stack([rates, rates])])
        test = self.test if identify is None else replace(self.test, identify=identify)
        grid = Grid(test, (1 - level) / 2, self.settings.grid_step)
        effect = bonferroni(grid, self.theta.default_interval((1 + level) / 2)[0])
        return np.array([effect, grid.extent((1, 0)), grid.extent((0, 1))])

    def hybrid_intervals(self, level: float, robust: Floats) -> Floats:
        """GMM's intervals (3, 2), widened for unequal clusters, where inside the robust ones."""
        gmm = self.gmm[PARAMS].default_interval(level)
        values = self.gmm.values[PARAMS, None]
        if np.isfinite(self.hybrid_df):
            ratio = critical_value(level, 1, self.hybrid_df) / critical_value(level, 1, np.inf)
            gmm = values + (gmm - values) * np.sqrt(ratio)
        inside = (robust[:, 0] <= gmm[:, 0]) & (gmm[:, 1] <= robust[:, 1])
        return np.where(inside[:, None], gmm, robust)

    def bounds(self, nondifferential: bool) -> Floats:
        """The ends (3, 2) of the identified set for β, α₀ and α₁; NaN if it is empty."""
        if self.contradicted(nondifferential):
            return np.full((3, 2), np.nan)
        least = _rates.least(self.settings.rates)
        *largest, total = self.cells.largest_rates(self.settings.rates, nondifferential)
        effect = np.sort(self.theta.values * [1 - total, 1 - least.sum()])
        return np.vstack([effect, np.column_stack([least, largest])])

    def contradicted(self, nondifferential: bool) -> bool:
        """Whether a known rate is outside the identified set, by more than sampling error."""
        least = _rates.least(self.settings.rates)
        nondifferential &= self.settings.uses_outcome
        if not least.any() or self.cells.allow(least[:1], least[1:], nondifferential).all():
            return False
        if self.test is None:
            return self.cells.plainly_exclude(least)
        test = replace(self.test, identify="bounds" if nondifferential else "first_stage")
        return bool(test.pvalues(least[None])[0] < _checks.SIZE)


def estimate(
    design: Design, cov_estimator: CovarianceEstimator, settings: Settings
) -> tuple[MisclassifiedFit, Floats]:
    """Fit MisclassifiedIV. The 95% robust intervals (3, 2) come with the fit."""
    iv = IV(design)
    levels = instrument_levels(design.instruments)
    linear = _linear_fit(iv, cov_estimator)
    cov_estimator, checks = linear.cov_estimator, cov_estimator.options.checks
    doubts, scheme = "", settings.identify
    if settings.automatic and (doubts := _checks.too_many_controls(iv)):
        settings = replace(settings, identify="first_stage")
    elif settings.adds_estimate:
        doubts = _checks.doubts(iv, cov_estimator)
        scheme = "bounds" if doubts else "moments"
    elif checks and scheme == "moments" and not settings.all_known:
        doubts = _checks.doubts(iv, cov_estimator)
    gmm = GMM(iv, scheme, settings.rates)
    codes = 2 * levels.codes + iv.t.astype(int)
    cells = Cells.of(codes, levels.count, iv.y, iv.normalised_weights)
    test = _test(gmm, codes, cells, linear, settings) if cov_estimator.has_errors else None
    fit = MisclassifiedFit(
        settings=settings,
        gmm=Estimate(gmm.values),
        theta=linear.effect,
        reduced_form=linear.reduced_form,
        first_stage=linear.first_stages[0],
        instruments=linear.instruments,
        cells=cells,
        test=test,
        cov_estimator=cov_estimator,
        n_params=iv.n_params,
        warnings=(),
        doubted=bool(doubts) and not settings.automatic,
        hybrid_df=_hybrid_df(iv),
    )
    robust = fit.robust_intervals(0.95)
    if settings.adds_estimate and (reason := doubts or _against_the_estimate(fit, robust)):
        fit, gmm = replace(fit, withheld=reason), GMM(iv, "bounds", settings.rates)
    fit = replace(fit, gmm=gmm.estimate(cov_estimator))
    warnings = list(linear.warnings)
    if checks:
        warnings += [_checks.about_higher_moments(doubts)] if fit.doubted else []
        warnings += _about_the_rates(fit, robust)
        warnings += _checks.about_the_data(iv, levels, settings.uses_outcome)
        warnings += _checks.about_the_instrument(iv, linear)
    with_errors = [] if settings.adds_estimate else [fit.gmm[PARAMS]]
    warnings += about_the_errors(cov_estimator, linear.effect, *with_errors)
    return replace(fit, warnings=tuple(dict.fromkeys(warnings))), robust


def _linear_fit(iv: IV, cov_estimator: CovarianceEstimator) -> TwoStageFit:
    """2SLS. It is linear, unlike all the rest, so by default it has the small-sample errors."""
    if not cov_estimator.options.by_effective:
        return iv.fit(cov_estimator)
    options = replace(cov_estimator.options, kind=SMALL_SAMPLE, by_effective=False)
    linear = iv.fit(replace(cov_estimator, options=options))
    return replace(linear, cov_estimator=iv.bind(cov_estimator))


def _test(
    gmm: GMM, codes: Integers, cells: Cells, linear: TwoStageFit, settings: Settings
) -> SelectionTest:
    """The test of the rates. It holds GMM's equalities, whether or not it uses them."""
    iv, moments, paper = gmm.iv, gmm.moments, settings.statistic == "paper"
    if paper and gmm.identify == "moments":
        moments = _gmm.second_moments(iv, iv.origin)
        moments += _gmm.third_moments(iv, iv.origin)
    elif gmm.identify == "moments":
        moments = _gmm.without_first_stage(iv, moments)
    return SelectionTest(
        Moments.of(iv, codes, cells, moments, linear.cov_estimator, pooled=not paper),
        settings.identify,
        settings.rates,
        orthogonal=not paper,
        floor=0.0 if paper else _one_row(iv.normalised_weights),
        nobs=iv.design.nobs,
        reps=settings.reps,
        seed=settings.seed,
        df=linear.effect.df if iv.design.clusters else np.inf,
    )


def _against_the_estimate(fit: MisclassifiedFit, robust: Floats) -> str:
    """Why the estimate from higher moments cannot stand beside the bounds; else empty."""
    if fit.test is None:
        return ""
    if Grid(replace(fit.test, identify="moments"), 0.025, fit.settings.grid_step).is_empty():
        return "The test rejects the higher moments, whatever the rates."
    effect, (lower, upper) = fit.gmm.values[EFFECT], robust[EFFECT]
    if not np.isnan(effect) and not lower <= effect <= upper:
        return "The higher moments put the effect outside its interval."
    return ""


def _about_the_rates(fit: MisclassifiedFit, robust: Floats) -> list[WarningText]:
    """Say if the data leave no rates that the model allows."""
    if fit.contradicted(nondifferential=True):
        return [_checks.CONTRADICTED]
    if fit.test is None:
        return []
    if fit.settings.all_known:
        is_empty = fit.test.pvalues(_rates.least(fit.settings.rates)[None])[0] < _checks.SIZE
    else:
        is_empty = np.isnan(robust).any()
    return [_checks.EMPTY] if is_empty else []


def _one_row(normalised_weights: Floats) -> float:
    """The variance that one row adds: a row picked by its part in the variance of a mean."""
    squares = normalised_weights**2
    return float(squares @ squares / squares.sum())


def _hybrid_df(iv: IV) -> float:
    """The degrees of freedom that unequal clusters leave to GMM's variance; infinite if many.

    With γ the square of a cluster's leverage, there are G* = (Σγ)²/Σγ² effective clusters (Carter,
    Schnepel and Steigerwald 2017). Only what they fall short of the actual G counts here.
    """
    shortfall = 0.0
    for groups in iv.design.clusters:
        gamma = groups.sums(iv.normalised_weights * np.abs(iv.z)) ** 2
        shortfall = max(shortfall, gamma @ gamma / gamma.sum() ** 2 - 1 / groups.count)
    return 1 / shortfall if shortfall > 0.01 else np.inf
