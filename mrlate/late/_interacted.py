"""MR-LATE with compliers' mean outcomes that are linear in covariates W.

With W = (1, modifiers less their means), regress Y·Tj on Tj·W and the controls, with instruments
z̃·W, where z̃ is Z net of the controls. The coefficient on Tj is then the mean over the sample's W.
"""

from functools import partial

import numpy as np

from mrlate._errors import InputError, listing
from mrlate._typing import Floats, Integers, Mask
from mrlate.data._design import Design
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._linear import Equation, LinearSystem, solve
from mrlate.late._equations import Workspace, indicators, products
from mrlate.linear._matrices import side_by_side
from mrlate.linear._projection import (
    ROUNDING,
    SPANNED,
    Projection,
    cross_product,
    independent_columns,
    lengths,
    mean,
    weighted,
)


class System:
    """Both equations for each of several outcomes.

    Attributes
    ----------
    values : array
        For each outcome, the coefficients on Ta·W and then those on Tb·W.
    """

    def __init__(self, space: Workspace, outcomes: Floats) -> None:
        self.space, self.outcomes = space, outcomes
        design, weights = space.design, space.design.weights
        self.w = _centred_modifiers(design)
        self.z = space.net[:, space.z]
        width, count = self.w.shape[1], self.z.shape[1] * self.w.shape[1]
        self.net = space.projection.residuals(
            *(self.w * z[:, None] for z in self.z.T),
            *(self.w * state[:, None] for state in indicators(design)),
            *products(design, outcomes),
        )
        sides = [range(start, start + width) for start in (count, count + width)]
        self.equations = [
            Equation(column, sides[number % 2], range(count))
            for number, column in enumerate(range(sides[1].stop, self.net.shape[1]))
        ]
        scale = lengths(self.net, weights)
        scale[scale == 0] = 1
        gram = cross_product(self.net, weights) / np.outer(scale, scale)
        self.coefficients, self.sensitivities = [], []
        for equation in self.equations:
            solution, units = solve(gram, equation), scale[equation.regressors]
            self.coefficients.append(solution.coefficients * scale[equation.outcome] / units)
            self.sensitivities.append(solution.sensitivity / np.outer(units, scale[:count]))
        self.values = np.concatenate(self.coefficients)
        space.require_identified(self.values)

    def estimate(self, inference: Inference) -> Estimate:
        """The coefficients with their joint covariance."""
        design = self.space.design
        if inference.kind == "unadjusted":
            raise InputError(
                "interact= cannot use cov_type='unadjusted': its errors are heteroskedastic by "
                "construction. Use 'robust'."
            )
        if inference.kind == "none":
            return Estimate(self.values)
        if inference.resamples:
            centre = mean(self.outcomes, design.weights)
            return inference.from_refits(
                self.values, partial(_refit, design, self.outcomes, centre)
            )
        n_params = self.space.projection.rank + design.absorbed_parameters + self.w.shape[1]
        influence = [self._influence(number) for number in range(len(self.equations))]
        return inference.from_influence(self.values, np.hstack(influence), n_params)

    def effect_influence(self) -> Floats:
        """Each row's influence on the first outcome's average effect."""
        return self._influence(0)[:, 0] - self._influence(1)[:, 0]

    def conditional_first_stages(self, inference: Inference) -> float:
        """The smaller of Sanderson and Windmeijer's (2016) F statistics for Ta and Tb.

        It asks whether the instruments move Tj apart from its products with the modifiers.
        """
        instruments = self.equations[0].instruments
        columns = [self.net[:, instruments]]
        for equation in self.equations[:2]:
            own, *others = equation.regressors
            regression = [Equation(own, others, instruments)]
            fit = LinearSystem(self.net.copy(order="F"), regression, self.space.projection)
            columns.append(self.net[:, own] - self.net[:, others] @ fit.values)
        count = len(instruments)
        equations = [Equation(count + side, instruments, instruments) for side in (0, 1)]
        system = LinearSystem(side_by_side(columns, len(self.w)), equations, self.space.projection)
        joint = system.estimate(inference, self.space.design.absorbed_parameters)
        stat = min(joint[:count].wald()[0], joint[count:].wald()[0])
        return stat / (count - self.w.shape[1] + 1)

    def _influence(self, number: int) -> Floats:
        equation, coefficients = self.equations[number], self.coefficients[number]
        weights = self.space.design.weights
        error = self.net[:, equation.outcome] - self.net[:, equation.regressors] @ coefficients
        # z̃ is estimated. Its error reaches the moments through the part of W·e that the
        # controls explain.
        explained = self.w * error[:, None]
        explained -= self.space.projection.residuals(explained)
        moments = self.net[:, equation.instruments] * error[:, None]
        moments -= np.hstack([explained * z[:, None] for z in self.z.T])
        influence = moments @ self.sensitivities[number].T
        # The mean of W is estimated too, and the slopes carry its error into the average.
        total = len(error) if weights is None else weights.sum()
        influence[:, 0] += self.w[:, 1:] @ coefficients[1:] / total
        return weighted(influence, weights)


def beyond_modifiers(design: Design) -> Mask:
    """Which controls are not linear in the modifiers."""
    projection = Projection(design.modifiers.values, design.weights)
    return ~projection.spans(design.controls.values, projection.residuals(design.controls.values))


def _centred_modifiers(design: Design) -> Floats:
    modifiers, weights = design.modifiers, design.weights
    centred = modifiers.values - mean(modifiers.values, weights)
    floors = SPANNED * lengths(centred, weights) + ROUNDING * lengths(modifiers.values, weights)
    kept = independent_columns(centred, weights, floors)[0]
    if not kept.all():
        raise InputError(
            f"In interact=, {listing(modifiers.select(~kept).names)} is constant or collinear "
            "with the other terms. Leave it out."
        )
    return side_by_side([np.ones(design.nobs), centred], design.nobs)


def _refit(design: Design, outcomes: Floats, centre: Floats, copies: Integers) -> Floats:
    drawn = design.resampled(copies)
    outcomes = outcomes[drawn.sample.used[design.sample.used]]
    system = System(Workspace.of(drawn), outcomes)
    # Each fit centres its outcomes on its own means; report all draws around the same ones.
    values = system.values.reshape(outcomes.shape[1], 2, -1)
    values[:, :, 0] += (mean(outcomes, drawn.weights) - centre)[:, None]
    return values.ravel()
