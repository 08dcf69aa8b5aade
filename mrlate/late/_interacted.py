"""MR-LATE with compliers' mean outcomes that are linear in covariates W.

With W = (1, modifiers less their means), regress Y·Tj on Tj·W and the controls, with instruments
z̃·W, where z̃ is Z net of the controls. The coefficient on Tj is then the mean over the sample's W.
"""

from functools import cached_property, partial
from itertools import compress

import numpy as np

from mrlate._errors import InputError, listing
from mrlate._typing import Floats, Mask
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._system import estimate_coefficients
from mrlate.iv._first_stage import IVBlock
from mrlate.late._equations import Equations, LateFirstStage, Products
from mrlate.linear._groups import Groups
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import pairwise_products, side_by_side, times, weighted
from mrlate.linear._rank import SPANNED
from mrlate.linear._residualize import Residualized, Residualizer, Values

_INSTRUMENTS = "z", "z_w"


def solve_equations(first_stage: LateFirstStage, products: Products) -> Equations:
    """The two equations, interacted if the model asks for it."""
    if first_stage.interacted:
        return Interacted(first_stage, products)
    return Equations(first_stage, products)


class Interacted(Equations):
    """The equations with slopes. Each outcome's effects are the average one, then its slopes.

    Attributes
    ----------
    modifier_means : (width − 1,) array
    """

    _pair = (
        Equation("y_ta", ("ta", "ta_w"), _INSTRUMENTS),
        Equation("y_tb", ("tb", "tb_w"), _INSTRUMENTS),
    )

    def influence(self, combinations: Floats) -> Values:
        """As for any system, but allowing for the error in z̃ and in the mean of W."""
        plain, first_stage = super().influence(np.eye(len(self.values))), self.first_stage
        width, count = self.width, len(first_stage.instruments)
        fitted_instruments = self.fitted_instruments[self.positions[0].instruments]
        spread, residualized_spread = self._residuals_times_w
        # The instruments are each z̃, and then each z̃ times each modifier.
        which_z = np.append(np.arange(count), np.repeat(np.arange(count), width - 1))
        which_w = np.append(np.zeros(count, int), np.tile(np.arange(1, width), count))

        def of_block(block: IVBlock) -> Floats:
            z, w = first_stage.z_tilde(block)[:, which_z], self._centred(block)
            # z̃'s error reaches the moments through the part of e·W that the controls explain.
            explained = spread(block) - residualized_spread.values(block)
            extra = np.zeros((len(block), len(self.values)), order="F")
            for start in range(0, 2 * len(self.treatment_effects), width):
                place = slice(start, start + width)
                moments = explained[:, start + which_w] * z
                extra[:, place] = -moments @ fitted_instruments[:, place]
                # The slopes carry the error in the mean of W into the average.
                slopes = self.values[place][1:]
                extra[:, start] += w @ slopes / first_stage.residualizer.total_weight
            return times(plain(block) + weighted(extra, block.weights), combinations.T)

        return of_block

    def conditional_f(self, cov_estimator: CovarianceEstimator) -> float:
        """The smaller of Sanderson and Windmeijer's (2016) F statistics for Ta and Tb.

        It asks whether the instruments move Tj apart from its products with the modifiers.
        """
        columns = self.residualized
        others = [Equation(name, f"{name}_w", _INSTRUMENTS) for name in ("ta", "tb")]
        apart = columns.combinations(LinearSystem(columns, others).residuals[:, :: self.width - 1])
        joined = columns.joined(lambda block: {"apart": apart(block)})
        system = LinearSystem(joined, [Equation("apart", _INSTRUMENTS, _INSTRUMENTS)])
        n_absorbed = self.first_stage.design.absorbed_parameters
        joint = estimate_coefficients(system, cov_estimator, n_absorbed)
        count = len(joint.values) // 2
        return min(joint[:count].wald()[0], joint[count:].wald()[0]) / (count - self.width + 1)

    def slopes_of_single_clusters(self, clusters: tuple[Groups, ...]) -> Mask:
        """The slopes (width − 1,) that set one cluster apart, whose errors cancel within it."""
        alone = np.zeros(self.width - 1, dtype=bool)
        for groups in clusters:
            gram, totals = self.first_stage.rows.total(partial(_sums_of_w, self._centred, groups))
            scale = np.sqrt(gram.diagonal())
            scaled = totals / scale / np.sqrt(totals[:, :1])
            fits = np.linalg.solve(gram / np.outer(scale, scale), scaled.T).T  # Of its indicator.
            spanned = (fits * scaled).sum(axis=1) > 1 - 1e-8
            alone |= (np.abs(fits[spanned, 1:]) > 1e-6).any(axis=0)
        return alone

    def _columns(self, products: Products) -> Residualized:
        first_stage = self.first_stage
        centring = Residualizer(first_stage.rows, lambda block: block.z[:, :0], fixed_effects=[])
        modifiers = centring.residualize(lambda block: {"w": first_stage.modifiers(block)})
        kept = modifiers.independent("w", SPANNED)
        if not kept.all():
            raise InputError(
                f"In interact=, {listing(compress(first_stage.design.modifiers.names, ~kept))} is "
                "constant or collinear with the other terms. Leave it out."
            )
        self.modifier_means = modifiers.means
        self._centred = centred = modifiers.values

        def columns(block: IVBlock) -> dict[str, Floats]:
            w = centred(block)
            return {
                "z_w": pairwise_products(first_stage.z_tilde(block), w),
                "ta_w": w * block.ta[:, None],
                "tb_w": w * block.tb[:, None],
                **products(block),
            }

        return first_stage.residualized.joined(columns)

    @cached_property
    def _residuals_times_w(self) -> tuple[Values, Residualized]:
        """Each equation's residual times each column of W; and the same, residualized."""
        of_equations = self.residuals[:, : 2 * len(self.treatment_effects) : self.width]
        residuals, centred = self.residualized.combinations(of_equations), self._centred

        def spread(block: IVBlock) -> Floats:
            return pairwise_products(residuals(block), _w(centred, block))

        return spread, self.first_stage.residualizer.residualize(lambda b: {"e_w": spread(b)})


def _w(centred: Values, block: IVBlock) -> Floats:
    """W, (n, width)."""
    return side_by_side([np.ones(len(block)), centred(block)], len(block))


def _sums_of_w(centred: Values, clusters: Groups, block: IVBlock) -> tuple[Floats, Floats]:
    """W's weighted cross-product, and its weighted totals by cluster."""
    w = _w(centred, block)
    times_weight = weighted(w, block.weights)
    return w.T @ times_weight, block.part_of(clusters).sums(times_weight)
