"""Fit the model: IV, the GMM estimates, the cells and the test."""

from dataclasses import dataclass

import numpy as np

from mrlate._errors import counted
from mrlate._typing import Floats
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._linear import weakness
from mrlate.linear._groups import Groups
from mrlate.misclassified import _equalities
from mrlate.misclassified._cells import Cells, instrument_levels
from mrlate.misclassified._gmm import GMM
from mrlate.misclassified._grid import Grid, bonferroni
from mrlate.misclassified._iv import IV
from mrlate.misclassified._moments import Moments
from mrlate.misclassified._selection import SelectionTest

FEW_ROWS = 30
MANY_CONTROLS = 0.05  # Above this share of the rows, each row's own error leaks into x′φ̂.


@dataclass(frozen=True)
class Settings:
    """The model's assumptions, and how its test is run."""

    identify: str
    rates: str
    statistic: str = "invariant"
    grid_step: float = 0.005
    reps: int = 5000
    seed: int = 0


@dataclass(frozen=True)
class MisclassifiedFit:
    """What one fit yields.

    Attributes
    ----------
    gmm : Estimate
        β, α₀ and α₁; then α₁ − α₀ from second moments, and β if α₀ = 0 and if α₁ = 0.
    test : SelectionTest or None
        None if no errors were asked for.
    """

    settings: Settings
    gmm: Estimate
    theta: Estimate
    reduced_form: Estimate
    first_stage: Estimate
    instruments: tuple[str, ...]
    cells: Cells
    test: SelectionTest | None
    inference: Inference
    n_params: int
    notes: tuple[str, ...]

    def robust_intervals(self, level: float) -> Floats:
        """Intervals for β, α₀ and α₁ that hold jointly, with half of the risk given to θ₁."""
        if self.test is None:
            return np.full((3, 2), np.nan)
        effect, grid = self.effect_interval(level, self.test)
        return np.array([effect, grid.extent((1, 0)), grid.extent((0, 1))])

    def effect_interval(
        self, level: float, test: SelectionTest
    ) -> tuple[tuple[float, float], Grid]:
        """The robust interval for β under a test of the rates, and the grid that it came from."""
        grid = Grid(test, (1 - level) / 2, self.settings.grid_step)
        return bonferroni(grid, self.theta.default_interval((1 + level) / 2)[0]), grid


def estimate(design: Design, inference: Inference, settings: Settings) -> MisclassifiedFit:
    """Fit MisclassifiedIV."""
    iv, levels = IV(design), instrument_levels(design.instruments)
    inference = inference.tuned(lambda: iv.theta.influence)
    gmm, linear = GMM(iv, settings.identify, settings.rates), iv.linear(inference)
    codes = 2 * levels.codes + iv.t.astype(int)
    cells, count, test = Cells.of(codes, levels.count, iv.y, iv.shares), len(iv.instruments), None
    if inference.kind != "none":
        moments, paper = gmm.moments, settings.statistic == "paper"
        if paper and settings.identify == "moments":
            moments = _equalities.second_moments(iv, iv.origin)
            moments += _equalities.third_moments(iv, iv.origin)
        elif settings.identify == "moments":
            moments = _equalities.without_first_stage(iv, moments)
        test = SelectionTest(
            Moments.of(iv, codes, cells, moments, inference),
            settings.identify,
            settings.rates,
            orthogonal=not paper,
            floor=0.0 if paper else float(np.mean(iv.shares**2)),  # What one row would add.
            nobs=design.nobs,
            reps=settings.reps,
            seed=settings.seed,
            df=linear.df if design.clusters else np.inf,
        )
    estimates, first_stage = gmm.estimate(inference), linear[1 + count :]
    notes = [*design.notes, *iv.notes, *_about_estimates(settings, gmm.values, cells)]
    notes += _about_the_data(iv, levels, settings) + _about_the_instrument(
        iv, first_stage, inference
    )
    return MisclassifiedFit(
        settings=settings,
        gmm=estimates,
        theta=linear[0],
        reduced_form=linear[1 : 1 + count],
        first_stage=first_stage,
        instruments=iv.instruments,
        cells=cells,
        test=test,
        inference=inference,
        n_params=iv.n_params,
        notes=tuple(dict.fromkeys(notes + inference.notes(linear[0], estimates[:3]))),
    )


def _about_estimates(settings: Settings, values: Floats, cells: Cells) -> list[str]:
    advice = "Report the bounds and the robust interval, which do not rest on it."
    if settings.identify == "bounds":
        return []
    if np.isnan(values[0]):
        return [
            "The GMM estimate does not exist: no rates solve the moment conditions, as is common "
            f"when the effect is small beside the noise. {advice}"
        ]
    limits = cells.reported.min(), 1 - cells.reported.max()
    outside = [
        f"{name} is {rate:.3f}, outside [0, {limit:.3f}]"
        for name, rate, limit in zip(("alpha0", "alpha1"), values[1:3], limits, strict=True)
        if not -1e-9 <= rate <= limit + 1e-9
    ]
    return [f"The GMM estimate is out of range: {'; '.join(outside)}. {advice}"] if outside else []


def _about_the_instrument(iv: IV, first_stage: Estimate, inference: Inference) -> list[str]:
    classical = iv.linear(inference.classical)[1 + len(iv.instruments) :]
    if not (reason := weakness([first_stage], [classical])):
        return []
    return [f"{reason} Every interval here, the robust one too, needs a strong instrument."]


def _about_the_data(iv: IV, levels: Groups, settings: Settings) -> list[str]:
    notes, design = [], iv.design
    fewest = (levels.sums(iv.shares) ** 2 / levels.sums(iv.shares**2)).min()
    if fewest < FEW_ROWS:
        notes.append(
            f"One value of the instrument has only {counted(round(fewest), 'effective row')}. The "
            "bounds use the most extreme value, so they may be much too narrow, and the test of "
            "the rates may reject too often. Merge rare values with their neighbours."
        )
    largest = (iv.shares * iv.y**2).max()
    if settings.identify == "moments" and largest > max(0.2, 40 / design.nobs):
        notes.append(
            f"One row holds {largest:.0%} of the outcome's variance, and so decides its higher "
            "moments. Check it, or use identify='bounds'."
        )
    fitted = iv.projection.rank + sum(effect.width for effect in design.effects)
    if fitted > MANY_CONTROLS * design.nobs:
        notes.append(
            f"The controls and effects use {fitted:,} coefficients for {design.nobs:,} rows. Their "
            "error distorts the outcome's distribution, from which the rates are learned, so only "
            "IV and bounds(nondifferential=False) can be trusted. Use fewer or coarser ones."
        )
    return notes
