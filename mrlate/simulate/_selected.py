"""The five designs of Millimet and Tchernis (2008), section 3.1."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mrlate._errors import InputError, require_count, require_number
from mrlate.simulate._random import Draws

_SQUARES = "I(x1**2) + I(x2**2) + x1:x2"
_RIGHT = f"y ~ x1 + x2 + {_SQUARES} + [t ~ 1]"
_OUTCOME_WRONG = f"y ~ x1 + x2 + [t ~ {_SQUARES}]"
_FORMULAS = (_RIGHT, _OUTCOME_WRONG, "y ~ x1 + x2 + [t ~ 1]", _RIGHT, _OUTCOME_WRONG)


def selected_treatment(
    n: int = 1000,
    *,
    design: int = 1,
    rho0: float = 0.0,
    rho_gain: float | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate a treatment that is chosen on unobservables, with an average effect of 1.

    With x₁ and x₂ normal with a standard deviation of 2, h = x₁ + x₂ − (x₁² − x₂²)/2 + x₁x₂,
    T = 1(h + u > 0), Y(0) = h + ε₀ and Y(1) = 1 + h + ε₁, as in Millimet and Tchernis (2008).

    Parameters
    ----------
    n : int, default 1000
        The number of rows.
    design : {1, 2, 3, 4, 5}, default 1
        The errors are standard normal in designs 1 to 3, and uniform on (−1, 1) in 4 and 5. The
        formula to fit, in ``attrs["formula"]``, is right in 1 and 4; it omits the second-order
        terms from the outcome's equation in 2 and 5, and from the probit too in 3.
    rho0 : float, default 0
        The correlation of u with ε₀.
    rho_gain : float, optional
        How much higher its correlation with ε₁ is, which has one of 0.5 with ε₀. By default
        ε₁ = ε₀, so that the effect is 1 for everyone.
    seed : int, optional
        The same seed gives the same data.

    Returns
    -------
    DataFrame
        ``y``, ``t``, ``x1``, ``x2``, each row's own ``effect``, and the true ``index`` h.
    """
    require_number("design", require_count("design", design), 1, 5)
    rho1 = require_number("rho0", rho0, -1, 1) + (rho_gain or 0)
    between = 1.0 if rho_gain is None else 0.5
    correlations = np.array([[1, rho0, rho1], [rho0, 1, between], [rho1, between, 1]])
    if design > 3:  # The correlations of normals whose ranks have the wanted ones.
        correlations = 2 * np.sin(np.pi / 6 * correlations)
    if np.linalg.eigvalsh(correlations)[0] < -1e-12:
        raise InputError(f"No errors have rho0={rho0} and rho_gain={rho_gain}. Lower one of them.")
    draws = Draws(n, seed)
    x1, x2 = 2 * draws.normal(), 2 * draws.normal()
    index = x1 + x2 - (x1**2 - x2**2) / 2 + x1 * x2
    errors = draws.correlated(correlations)
    choice, untreated, treated = errors if design <= 3 else 2 * ndtr(errors) - 1
    t = (index + choice > 0).astype(int)
    effect = 1 + treated - untreated
    columns = {"y": index + untreated + t * effect, "t": t, "x1": x1, "x2": x2}
    data = pd.DataFrame({**columns, "effect": effect, "index": index})
    data.attrs["formula"] = _FORMULAS[design - 1]
    return data
