"""The MinimumBiased model."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mrlate import _formula
from mrlate._errors import InputError, require_choice, require_flag, require_number
from mrlate._formula import Code, Term, parse_formula, term_name
from mrlate.base._model import Model
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.minimum_biased._estimator import estimate
from mrlate.minimum_biased._probit import TRIM
from mrlate.minimum_biased._results import MinimumBiasedResults
from mrlate.minimum_biased._steps import EXTRAS, Settings

_THETA = (0.25, 0.10, 0.05)


class MinimumBiased(Model[MinimumBiasedResults]):
    """Treatment effects with no instrument, where selection may be on unobservables.

    This is the method of Millimet and Tchernis (2008): weight by the propensity score, but only
    near the propensity P* at which a normal selection model puts the least bias. Build the model
    with `from_formula`. Its errors come from a bootstrap that repeats every step.
    """

    _cov_types = ("bootstrap", "none")
    _default_cov_type = "bootstrap"
    _default_reps = 500
    _settings: Settings
    _foreign_terms: tuple[str, ...] | None = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        estimand: str = "ate",
        theta: float | Iterable[float] = _THETA,
        interact: bool = True,
        selection_on_gains: bool = True,
        p_star: float | None = None,
        window: tuple[float, float] | None = None,
        correction: str = "window",
        extra: str | Iterable[str] = (),
        trim: float = TRIM,
        weights: Any = None,
        subset: Any = None,
        **others: Any,
    ) -> "MinimumBiased":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [t ~ 1]"`` or ``"y ~ x | t ~ 1"``. The probit has the controls, and any
            terms in place of the 1. Rows whose treatment is missing are dropped and counted.
        data : DataFrame
            A pandas, polars or pyarrow frame. It is not changed.
        estimand : {"ate", "att", "atu"}, default "ate"
            The average effect on everyone, on the treated or on the untreated.
        theta : float or list of float, default (0.25, 0.10, 0.05)
            For each window, the share of the treated and of the untreated that it must hold.
        interact : bool, default True
            Whether each regression but OLS lets the controls' coefficients differ by treatment.
            False assumes that the effect does not vary with the controls.
        selection_on_gains : bool, default True
            Whether it allows selection on the unobserved gain (equation 17), or not (equation 20).
        p_star : float, optional
            The windows' centre. By default it is estimated.
        window : pair of float, optional
            One fixed window of propensities, such as ``(0.33, 0.67)``, in place of ``theta``.
        correction : {"window", "paper"}, default "window"
            What the ``-BC`` estimates subtract: the mean bias of each estimate's own rows, which is
            exact; or, as published, the bias at P* for MB and the mean bias of all rows for IPW.
        extra : str or list of str, default ()
            More estimators: ``"KV"``, Klein and Vella's; ``"CF"``, a control function that is cubic
            in the propensity; and ``"EE"``, the Edgeworth versions of BVN, MB and the corrections.
        trim : float, default 0.02
            IPW and MB use only propensities from ``trim`` to ``1 - trim``; 0 trims nothing.
        weights, subset
            As in `MRLATE.from_formula`.

        Returns
        -------
        MinimumBiased

        Examples
        --------
        >>> from mrlate.datasets import load_401k
        >>> model = MinimumBiased.from_formula("nettfa ~ inc + age + [p401k ~ 1]", load_401k())
        >>> model.fit(cov_type="none").params[["OLS", "IPW"]].round(1).to_dict()
        {'OLS': 13.3, 'IPW': 8.5}
        """
        refuse_arguments(others, cls.from_formula)
        if window is not None and (p_star is not None or theta is not _THETA):
            raise InputError("A fixed window= replaces theta= and p_star=. Leave them out.")
        trim = require_number("trim", trim, 0, 0.49)
        settings = Settings(
            estimand=require_choice("estimand", str(estimand).lower(), ("ate", "att", "atu")),
            theta=_read_theta(theta) if window is None else (),
            interact=require_flag("interact", interact),
            selection_on_gains=require_flag("selection_on_gains", selection_on_gains),
            p_star=None if p_star is None else _read_p_star(p_star, trim),
            window=None if window is None else _read_window(window),
            correction=require_choice("correction", correction, ("window", "paper")),
            extra=_read_extra(extra),
            trim=trim,
        )
        parsed = parse_formula(formula)
        _formula.require_shape(parsed, "MinimumBiased", "y ~ x + [t ~ 1]")
        _formula.refuse_fixed_effects(parsed, "a probit")
        excluded = tuple(term for term in parsed.instruments if term not in parsed.controls)
        source = Source(
            replace(parsed, instruments=excluded), Frame(data, subset), caller_scope(), weights
        )
        model = cls._from_source(source)
        shared = _columns(parsed.controls, source.frame)
        foreign = (term for term in excluded if _columns((term,), source.frame) - shared)
        model._settings = settings
        model._foreign_terms = tuple(map(term_name, foreign))
        return model

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> MinimumBiasedResults:
        foreign = self._foreign_terms
        if foreign is None:  # A stored model may say only whether there are any.
            foreign = design.instruments.terms if self._settings.excluded else ()
        cov_estimator = cov_estimator.with_effective_clusters(design.rows(fixed_effects=False))
        fit = estimate(design, cov_estimator, self._settings, foreign)
        return MinimumBiasedResults(design, fit, cov_estimator)


def _columns(terms: tuple[Term, ...], frame: Frame) -> set[str]:
    """The columns of the data that some terms read."""
    return {name for term in terms for f in term for name in Code(f).variables if name in frame}


def _read_theta(theta: Any) -> tuple[float, ...]:
    listed = theta if isinstance(theta, Iterable) else [theta]
    shares = [require_number("Each theta (a fraction: 0.1 for 10%)", t, 1e-9, 1) for t in listed]
    if not shares:
        raise InputError("theta= is empty. List at least one share, such as theta=0.25.")
    return tuple(dict.fromkeys(round(share, 12) for share in shares))


def _read_p_star(p_star: Any, trim: float) -> float:
    margin = max(trim, 1e-6)  # The bias is infinite at 0 and 1.
    return require_number("p_star", p_star, margin, 1 - margin)


def _read_extra(extra: Any) -> tuple[str, ...]:
    listed = extra if isinstance(extra, Iterable) and not isinstance(extra, str) else [extra]
    chosen = {require_choice("extra", str(name).upper(), EXTRAS) for name in listed}
    return tuple(name for name in EXTRAS if name in chosen)


def _read_window(window: Any) -> tuple[float, float]:
    listed = list(window) if isinstance(window, Iterable) else []
    ends = [require_number("Each end of window=", end, 0, 1) for end in listed]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"window= takes a lower and an upper propensity, not {window!r}.")
    return ends[0], ends[1]
