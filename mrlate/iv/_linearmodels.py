"""The classical diagnostics of 2SLS, which linearmodels computes from our design."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import EstimationError, InputError, listing
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._first_stage import with_one_treatment
from mrlate.iv._two_stage import IVEstimator

_IN_ITS_PLACE = "wu_hausman(), sargan, effective_f and first_stage['f_stat'] work with any fit."


class Peer:
    """A fit as linearmodels has it: the same rows, weights and columns, less any collinear ones.

    It lacks the small-sample errors, for which the debiased textbook formula stands in, as the
    plain one does for draws.
    """

    def __init__(
        self, estimator: IVEstimator, cov_estimator: CovarianceEstimator, is_binary: bool
    ) -> None:
        first_stage, design = estimator.first_stage, estimator.first_stage.design
        obstacles = {
            "needs all rows at once, and this is a scan": not design.in_memory,
            "would not count the absorbed effects. With few levels, write C(name) among the "
            "controls": design.fixed_effects,
            "needs every row's treatment, and some are unknown": estimator.n_unknown,
            "has no interact=": design.modifiers,
            "takes at most two sets of clusters": len(cov_estimator.clusters) > 2,
        }
        for reason in filter(obstacles.get, obstacles):
            raise InputError(f"This comes from linearmodels, which {reason}. {_IN_ITS_PLACE}")
        design = with_one_treatment(design) if is_binary else design
        index = design.sample.index[design.sample.used]
        controls = design.controls.select(first_stage.residualizer.kept)
        instruments = design.instruments.select(first_stage.usable)
        dependent, exog, endog, excluded = (
            pd.DataFrame(part.values, index, list(part.names))
            for part in (design.outcome, controls, design.treatment, instruments)
        )
        if design.recipe:
            exog = exog.rename(columns=design.recipe.spelt)
        if design.intercept:
            _add_constant(exog, design.recipe.constant if design.recipe else {})
        self._parts = dependent, exog if exog.shape[1] else None, endog, excluded
        self._weights, self.endog_names = design.weights, design.treatment.names
        if cov_estimator.kind != "unadjusted":
            cov_estimator = cov_estimator.textbook
        self._kind, self._debiased = cov_estimator.kind, cov_estimator.debiased
        self._options: dict[str, Any] = {}
        if cov_estimator.clusters:
            codes = np.column_stack([groups.codes for groups in cov_estimator.clusters])
            self._options["clusters"] = codes.squeeze()
        if self._kind == "kernel":
            bandwidth = cov_estimator.options.bandwidth or 0
            self._options["kernel"] = cov_estimator.options.kernel
            self._options["bandwidth"] = bandwidth if bandwidth % 1 else int(bandwidth)

    @cached_property
    def results(self) -> Any:
        """Those of ``IV2SLS``."""
        from linearmodels.iv import IV2SLS

        return self._fit(IV2SLS)

    def c_stat(self, variables: list[str] | None) -> Any:
        """That of ``IVGMM``, whose weights are of the covariance's kind."""
        from linearmodels.iv import IVGMM

        if np.ndim(self._options.get("clusters", 0)) > 1:
            raise InputError(f"linearmodels' GMM takes one set of clusters. {_IN_ITS_PLACE}")
        return self._fit(IVGMM, weight_type=self._kind, **self._options).c_stat(variables)

    def _fit(self, model: Any, **options: Any) -> Any:
        try:
            built = model(*self._parts, weights=self._weights, **options)
            return built.fit(cov_type=self._kind, debiased=self._debiased, **self._options)
        except ValueError as error:
            raise EstimationError(
                f"This comes from linearmodels, which cannot fit the model: {error}. "
                f"{_IN_ITS_PLACE}"
            ) from error


def _add_constant(exog: pd.DataFrame, multiples: dict[str, float]) -> None:
    """Add the intercept, or give back the control that it stood for."""
    if not multiples:
        exog.insert(0, "(Intercept)" if "Intercept" in exog else "Intercept", 1.0)
        return
    name = next(name for name, multiple in multiples.items() if multiple)
    others = sum(multiples.get(each, 0) * exog[each].to_numpy() for each in exog)
    place = min(list(multiples).index(name), exog.shape[1])
    exog.insert(place, name, (1 - others) / multiples[name])


def named_regressors(variables: Any, endog: Sequence[str]) -> list[str] | None:
    """The argument ``variables``, which names some of the endogenous regressors."""
    if variables is None:
        return None
    names = list(dict.fromkeys(np.ravel(variables).tolist()))
    if not names or not set(names) <= set(endog):
        raise InputError(
            f"variables= must name some of the endogenous regressors: {listing(endog)}."
        )
    return names
