"""Whether the Engel curves slope. Flat ones say nothing about how resources are shared."""

from dataclasses import dataclass

import numpy as np

from mrlate._errors import InputError
from mrlate.design import _checks
from mrlate.design._basis import Basis
from mrlate.design._projection import independent_columns, lengths
from mrlate.inference._estimate import Estimate
from mrlate.inference._inference import Inference
from mrlate.inference._linear import WEAK_F, Equation, LinearSystem, f_statistic
from mrlate.shares._curves import Curves


@dataclass(frozen=True)
class Slopes:
    """Linear Engel curves, whose slopes in ln M sum to β because the shares sum to one.

    Attributes
    ----------
    total : Estimate
        The coefficients of the summed slope: its mean, then how it varies with the covariates.
    members : Estimate
        Each member's mean slope, and their sum.
    """

    total: Estimate
    members: Estimate

    @classmethod
    def of(cls, curves: Curves, basis: Basis, inference: Inference, scale: float) -> "Slopes":
        """Regress each budget share on the covariates and their products with ln M."""
        projection, logs = basis.projection, curves.log_expenditure
        products = basis.values * logs[:, None]
        width, members = products.shape[1], curves.budget.shape[1]
        net = projection.residuals(products, scale * curves.budget)
        _checks.refuse_spanned(projection, logs, net[:, 0], "log of", "expenditure")
        floors = 1e-7 * lengths(products, projection.weights)
        kept = independent_columns(net[:, :width], projection.weights, floors)[0]
        if not kept.all():
            raise InputError(
                f"Expenditure does not vary enough within {basis.names[kept.argmin()]!r} to give "
                "its Engel curves a slope. Leave that term out, or merge its rare categories."
            )
        equations = [Equation(width + m, range(width), range(width)) for m in range(members)]
        joint = LinearSystem(net, equations, projection).estimate(inference, 1)
        means = np.kron(np.vstack([np.eye(members), np.ones(members)]), np.eye(1, width))
        return cls(joint.combined(np.tile(np.eye(width), members)), joint.combined(means))

    def notes(self) -> list[str]:
        """Warn unless the summed slope is clearly not zero, on average or for some households."""
        strength = np.fmax(f_statistic(self.total), f_statistic(self.total[0]))
        if not strength < WEAK_F:
            return []
        return [
            f"The Engel curves are nearly flat (F is {strength:.1f}, below {WEAK_F:g}), so the "
            "resource shares are weakly identified, and neither they nor their errors can be "
            "trusted. Look for a good whose budget share changes with expenditure."
        ]
