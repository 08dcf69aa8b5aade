"""What the checks share: the comparison of two estimates, and the advice when MR-LATE fails."""

from typing import NamedTuple

import numpy as np

from mrlate._typing import Floats
from mrlate.inference._covariance import BlockInfluence, CovarianceEstimator
from mrlate.inference._estimate import Estimate
from mrlate.iv._data import IVBlock
from mrlate.late._equations import Equations
from mrlate.late._first_stage import LateFirstStage
from mrlate.linear._iv import LinearSystem
from mrlate.linear._matrices import side_by_side

LEVEL = 0.01


class Rival(NamedTuple):
    """An estimate of the effect: a combination (1, c) of a system's coefficients."""

    system: LinearSystem
    combination: Floats

    @classmethod
    def of(cls, equations: Equations) -> "Rival":
        """The average effect in MR-LATE's equations."""
        return cls(equations, equations.treatment_effects[:1])

    @property
    def value(self) -> float:
        """The estimate."""
        return float(Estimate(self.system.values).combined(self.combination).values[0])

    def differs(
        self, other: "Rival", cov_estimator: CovarianceEstimator, level: float = LEVEL
    ) -> bool:
        """Whether the two differ significantly, and by over half of this one's standard error."""
        mine, theirs = (each.system.influence(each.combination) for each in (self, other))

        def influence(block: IVBlock) -> Floats:
            of_mine = mine(block)
            return side_by_side([of_mine, of_mine - theirs(block)], len(block))

        difference, residualizer = self.value - other.value, self.system.residualized.residualizer
        by_block = BlockInfluence(residualizer.rows, influence)
        values = np.array([self.value, difference])
        both = cov_estimator.estimate(values, n_params=residualizer.rank + 2, influence=by_block)
        return bool(both.pvalues[1] < level and abs(difference) > both.std_errors[0] / 2)


def other_estimators(first_stage: LateFirstStage) -> str:
    """What to run if being known may depend on more than the treatment."""
    where = "" if first_stage.design.in_memory else ", on rows that fit in memory"
    fallback = (
        "bounds(misreporting=False)" if first_stage.data.has_every_outcome else "reduced_form"
    )
    return (
        f"Use ImputedIV with its sensitivity(){where}, or report {fallback}. IV on the complete "
        "cases, in alternatives(), is valid if neither the treatment nor the outcome affects who "
        "is known."
    )


def if_answers_are_wrong(first_stage: LateFirstStage) -> str:
    """What to report then. The bounds for it need one binary instrument."""
    is_plain = first_stage.data.has_every_outcome and not first_stage.interacted
    has_bounds = is_plain and first_stage.z_range.is_binary.tolist() == [True]
    return f"If some answers may be wrong, report {'bounds()' if has_bounds else 'reduced_form'}."
