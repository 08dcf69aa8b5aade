"""The MisclassifiedIV model."""

from dataclasses import replace
from functools import partial
from typing import Any

from mrlate import _formula
from mrlate._errors import InputError, require_choice, require_number
from mrlate._formula import parse_formula
from mrlate.base._model import Model
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data import _rank
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._options import read_reps, read_seed
from mrlate.misclassified._estimator import Settings, estimate
from mrlate.misclassified._gmm import is_binary
from mrlate.misclassified._rates import read_rates
from mrlate.misclassified._results import SCHEMES, MisclassifiedIVResults


class MisclassifiedIV(Model[MisclassifiedIVResults]):
    """The effect of a binary treatment of which there is one report, sometimes wrong.

    This is the method of DiTraglia and García-Jimeno (2017). ``alpha0`` is the share of the
    untreated who are reported as treated, and ``alpha1`` the share of the treated who are reported
    as untreated. Build the model with `from_formula`.
    """

    _settings: Settings

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        identify: str | None = None,
        rates: str | tuple[float | None, float | None] = "free",
        weights: Any = None,
        drop_singletons: bool = True,
        subset: Any = None,
        **others: Any,
    ) -> "MisclassifiedIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [t ~ z]"`` or ``"y ~ x | t ~ z"``, with a discrete instrument. Rows whose
            treatment is missing are dropped and counted.
        data : DataFrame
            A pandas, polars or pyarrow frame. It is not changed.
        identify : {"moments", "exogenous", "bounds"}, optional
            What identifies the rates: that the instrument leaves the error's second and third
            moments unchanged; that the true treatment is exogenous; or nothing. By default the
            intervals and tests are those of ``"bounds"``. The estimates of ``"moments"`` are
            added, without standard errors, unless the data speak against them.
        rates : {"free", "no_false_positives", "no_false_negatives", "equal"} or pair, optional
            What is known: nothing (the default); ``alpha0 = 0``; ``alpha1 = 0``; or that they are
            equal. A pair such as ``(0.05, None)`` gives either rate or both, as from a
            validation study, and is taken as exact. With a known rate, ``"moments"`` needs
            second moments alone.
        weights, drop_singletons, subset
            As in `MRLATE.from_formula`.

        Returns
        -------
        MisclassifiedIV

        Examples
        --------
        >>> from mrlate.simulate import misclassified_treatment
        >>> data = misclassified_treatment(50_000, effect=2, alpha0=0.1, alpha1=0.1, seed=1)
        >>> results = MisclassifiedIV.from_formula("y ~ [t ~ z]", data).fit()
        >>> results.params.round(1).to_dict()
        {'t': 2.0, 'alpha0': 0.1, 'alpha1': 0.1}
        """
        refuse_arguments(others, cls.from_formula)
        scheme = "bounds" if identify is None else require_choice("identify", identify, SCHEMES)
        settings = Settings(scheme, read_rates(rates), automatic=identify is None)
        parsed = parse_formula(formula)
        _formula.require_shape(parsed, "MisclassifiedIV", "y ~ x + [t ~ z]")
        _formula.require_instruments(parsed, "MisclassifiedIV")
        source = Source(
            parsed, Frame(data, subset), caller_scope(), weights, drop_singletons=drop_singletons
        )
        model = cls._from_source(source)
        outcome = model._design.outcome
        _rank.require_variation(outcome.values[:, 0], "outcome", outcome.names[0])
        if identify == "moments" and is_binary(model._design):
            if not settings.all_known:
                raise InputError(
                    f"The outcome {outcome.names[0]!r} is binary, so its mean fixes its higher "
                    "moments and identify='moments' cannot hold. Leave identify= out."
                )
            settings = replace(settings, identify="bounds")  # The rates alone give the effect.
        model._settings = settings
        return model

    def fit(
        self,
        *,
        cov_type: str | None = None,
        clusters: Any = None,
        debiased: bool | None = None,
        reps: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        checks: bool = True,
        statistic: str = "invariant",
        grid_step: float = 0.005,
        **options: Any,
    ) -> MisclassifiedIVResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type, clusters, debiased, n_jobs, checks, **options
            As in `MRLATE.fit`. The test of the rates always allows for heteroskedasticity, and
            for the clusters or kernel if there are any.
        reps : int, optional
            The number of bootstrap draws or, without a bootstrap, of the simulations that give
            the test its critical values (5,000 by default).
        seed : int, optional
            The seed of both. Without a bootstrap it is 0 by default, so that a fit is repeatable.
        statistic : {"invariant", "paper"}, default "invariant"
            The paper's statistic changes when a constant is added to the outcome. The default
            does not.
        grid_step : float, default 0.005
            The step of the grid of rates. It is refined where the sample calls for that.

        Returns
        -------
        MisclassifiedIVResults
        """
        test: dict[str, Any] = {
            "statistic": require_choice("statistic", statistic, ("invariant", "paper")),
            "grid_step": require_number("grid_step", grid_step, 0.001, 0.1),
        }
        given = {"debiased": debiased, "n_jobs": n_jobs, "checks": checks, **options}
        clusters, given = self._in_our_terms(clusters, given)
        if cov_type is not None and str(cov_type).lower() in ("bootstrap", "none"):
            given |= {"reps": reps, "seed": seed}
        elif reps is not None:
            test["reps"] = read_reps(reps, 100)
        fit_options = self._options(cov_type, clusters, given)
        test["seed"] = fit_options.seed or read_seed(seed or 0)
        return self._run(partial(self._fit, **test), fit_options, clusters)

    def _fit(
        self, design: Design, cov_estimator: CovarianceEstimator, **test: Any
    ) -> MisclassifiedIVResults:
        fit, robust = estimate(design, cov_estimator, replace(self._settings, **test))
        return MisclassifiedIVResults(design, fit, robust)
