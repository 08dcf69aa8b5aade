"""Remove fixed effects from columns. This is the only module that touches ``within``."""

from collections.abc import Sequence

import numpy as np
import within

from mrlate._errors import EstimationError
from mrlate._typing import Floats
from mrlate.linear._effects import Effect

TOLERANCE = 1e-12
MAX_ITERATIONS = 10_000


class Absorber:
    """Weighted least squares on a set of effects, prepared once for any number of columns."""

    def __init__(self, effects: Sequence[Effect], weights: Floats | None) -> None:
        self._names = " + ".join(effect.groups.name for effect in effects)
        terms = [
            within.Effect(
                effect.groups.codes.astype(np.uint32),
                True,
                list(effect.basis().T[1:]) if effect.slopes.size else None,
            )
            for effect in effects
        ]
        self._solver = within.Solver(terms, None if weights is None else weights / weights.mean())

    def absorb(self, columns: Floats) -> None:
        """Replace each column of a column-major matrix by its residual."""
        options = within.LsmrOptions(tol=TOLERANCE, maxiter=MAX_ITERATIONS)
        for start in range(0, columns.shape[1], 4):  # A few at a time, to bound the memory.
            batch = columns[:, start : start + 4]
            scale = np.array([np.linalg.norm(column) or 1.0 for column in batch.T])
            batch /= scale
            try:
                result = self._solver.solve_batch(batch, options)
            except RuntimeError as error:
                raise self._failure(f"failed ({error})") from error
            if not all(result.converged):
                raise self._failure(f"did not converge in {MAX_ITERATIONS:,} iterations")
            np.multiply(result.demeaned, scale, out=batch)

    def _failure(self, what: str) -> EstimationError:
        return EstimationError(
            f"Absorbing the effects {self._names!r} {what}. They may be too thinly linked, or "
            "the weights too uneven. Move the effect with the fewest levels to the controls, "
            "as C(name)."
        )
