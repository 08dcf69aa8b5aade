"""MR-LATE with compliers' mean outcomes that are linear in covariates W.

With W = (1, modifiers less their means), regress Y·Tj on Tj·W and the controls, with instruments
z̃·W, where z̃ is Z net of the controls. The coefficient on Tj is then the mean over the sample's W.
"""

from functools import cached_property

import numpy as np

from mrlate._errors import InputError, listing
from mrlate._typing import Floats, Mask
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._linear import with_errors
from mrlate.late._equations import Equations, Products
from mrlate.late._stage import Part, Stage
from mrlate.linear._groups import Groups
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.linear._matrices import pairwise_products, side_by_side, times, weighted
from mrlate.linear._rank import SPANNED
from mrlate.linear._residualize import Residualized, Residualizer, Values

_INSTRUMENTS = "z", "z_w"


def equations(stage: Stage, products: Products) -> Equations:
    """The two equations, interacted if the model asks for it."""
    return Interacted(stage, products) if stage.interacted else Equations(stage, products)


class Interacted(Equations):
    """The equations with slopes. Each outcome's effects are the average one, then its slopes."""

    _pair = (
        Equation("y_ta", ("ta", "ta_w"), _INSTRUMENTS),
        Equation("y_tb", ("tb", "tb_w"), _INSTRUMENTS),
    )

    def influence(self, combinations: Floats | None = None) -> Values:
        """As for any system, but allowing for the error in z̃ and in the mean of W."""
        plain, width, count = super().influence(), self.width, len(self.stage.instruments)
        instruments, (spread, net_spread) = self.positions[0].instruments, self._spread_errors
        # The instruments are each z̃, and then each z̃ times each modifier.
        which_z = np.append(np.arange(count), np.repeat(np.arange(count), width - 1))
        which_w = np.append(np.zeros(count, int), np.tile(np.arange(1, width), count))

        def of(block: Part) -> Floats:
            z, w = self.stage.net_z(block)[:, which_z], self._centred(block)
            # z̃'s error reaches the moments through the part of e·W that the controls explain.
            explained = spread(block) - net_spread.values(block)
            extra = np.zeros((len(block), len(self.values)), order="F")
            for start in range(0, 2 * len(self.treatment_effects), width):
                own = slice(start, start + width)
                extra[:, own] = (
                    -(explained[:, start + which_w] * z) @ self.fitted_instruments[instruments, own]
                )
                # The slopes carry the error in the mean of W into the average.
                extra[:, start] += (
                    w @ self.values[own][1:] / self.stage.residualizer.absorber.weight
                )
            influence = plain(block) + weighted(extra, block.weights)
            return influence if combinations is None else times(influence, combinations.T)

        return of

    def conditional_f(self, cov_estimator: CovarianceEstimator) -> float:
        """The smaller of Sanderson and Windmeijer's (2016) F statistics for Ta and Tb.

        It asks whether the instruments move Tj apart from its products with the modifiers.
        """
        others = [Equation(mark, f"{mark}_w", _INSTRUMENTS) for mark in ("ta", "tb")]
        apart = LinearSystem(self.residualized, others).residuals[:, :: self.width - 1]
        residualized = self.residualized.joined(
            lambda block: {"apart": times(self.residualized.values(block), apart)}
        )
        system = LinearSystem(residualized, [Equation("apart", _INSTRUMENTS, _INSTRUMENTS)])
        joint = with_errors(system, cov_estimator, self.stage.design.absorbed_parameters)
        count = len(joint.values) // 2
        return min(joint[:count].wald()[0], joint[count:].wald()[0]) / (count - self.width + 1)

    def slopes_of_single_clusters(self, clusters: tuple[Groups, ...]) -> Mask:
        """The slopes that set one cluster apart, whose errors then cancel within it."""
        alone = np.zeros(self.width - 1, dtype=bool)
        for groups in clusters:

            def sums(block: Part, groups: Groups = groups) -> tuple[Floats, Floats]:
                w = side_by_side([np.ones(len(block)), self._centred(block)], len(block))
                heavy = weighted(w, block.weights)
                return w.T @ heavy, block.part_of(groups).sums(heavy)

            gram, totals = self.stage.rows.total(sums)
            scale = np.sqrt(gram.diagonal())
            scaled = totals / scale / np.sqrt(totals[:, :1])
            fits = np.linalg.solve(gram / np.outer(scale, scale), scaled.T).T  # Of its indicator.
            spanned = (fits * scaled).sum(axis=1) > 1 - 1e-8
            alone |= (np.abs(fits[spanned, 1:]) > 1e-6).any(axis=0)
        return alone

    def _columns(self, products: Products) -> Residualized:
        stage = self.stage
        alone = Residualizer(stage.rows, lambda block: block.z[:, :0], fixed_effects=[])
        residualized = alone.residualize(lambda block: {"w": stage.modifiers(block)})
        if not (kept := residualized.independent("w", SPANNED)).all():
            names = (
                name
                for name, own in zip(stage.design.modifiers.names, kept, strict=False)
                if not own
            )
            raise InputError(
                f"In interact=, {listing(names)} is constant or collinear with the other terms. "
                "Leave it out."
            )
        self._centred = centred = residualized.values

        def columns(block: Part) -> dict[str, Floats]:
            w = centred(block)
            marks = {"ta_w": w * block.ta[:, None], "tb_w": w * block.tb[:, None]}
            return {"z_w": pairwise_products(stage.net_z(block), w), **marks, **products(block)}

        return stage.residualized.joined(columns, keep=True)

    @cached_property
    def _spread_errors(self) -> tuple[Values, Residualized]:
        """Each equation's residual times each column of W; and the same, net."""
        residualized, centred = self.residualized.values, self._centred
        residuals = self.residuals[:, : 2 * len(self.treatment_effects) : self.width]

        def spread(block: Part) -> Floats:
            w = side_by_side([np.ones(len(block)), centred(block)], len(block))
            return pairwise_products(times(residualized(block), residuals), w)

        return spread, self.stage.residualizer.residualize(lambda block: {"e_w": spread(block)})
