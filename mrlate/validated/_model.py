"""The ValidatedIV model."""

import numbers
from typing import Any

import numpy as np

from mrlate._errors import InputError
from mrlate._formula import parse_formula
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data._design import Design
from mrlate.data._frame import Frame, named_columns
from mrlate.data._proxies import about_checks, require_checks
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.iv._model import IVModel, source_with_gaps
from mrlate.validated._checks import require_plausible, require_possible, run_checks
from mrlate.validated._estimator import (
    PROBABILITY,
    PROXY,
    ValidatedEstimator,
    proxies,
    validation_sample,
)
from mrlate.validated._results import ValidatedIVResults


class ValidatedIV(IVModel[ValidatedIVResults]):
    """The effect of a binary treatment that is predicted for all rows, and checked for some.

    The rows to check were drawn with known probabilities. Nothing is assumed of the predictions'
    errors, which may depend on the outcome and the instrument. Build the model with `from_formula`.
    """

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        proxy: Any,
        probability: Any = None,
        weights: Any = None,
        drop_singletons: bool = True,
        subset: Any = None,
        **others: Any,
    ) -> "ValidatedIV":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ x + [d ~ z] | g"``. The treatment is 1 or 0 in the checked rows, and missing in
            all others.
        data : DataFrame
            A pandas, polars or pyarrow frame. It is not changed.
        proxy : str, list of str, Series, DataFrame or array
            One or several predictions of the treatment, as 0/1 or as scores. They may have gaps.
            They must have been made without the checks.
        probability : float, str, Series or array, optional
            Each row's chance of being checked, in (0, 1]. It may depend on anything observed. By
            default it is the share of the rows that are checked.
        weights : str, Series or array, optional
            Sampling weights, apart from the chance of being checked. Rows with a weight of zero
            are dropped.
        drop_singletons, subset
            As in `MRLATE.from_formula`.

        Returns
        -------
        ValidatedIV

        Examples
        --------
        >>> from mrlate.simulate import validated_treatment
        >>> data = validated_treatment(200_000, seed=1)
        >>> results = ValidatedIV.from_formula("y ~ x + [d ~ z]", data, proxy="flag").fit()
        >>> results.params.round(1).to_dict()
        {'d': 1.0}
        """
        refuse_arguments(others, cls.from_formula)
        parsed, frame = cls._checked(parse_formula(formula)), Frame(data, subset)
        if proxy is None or (isinstance(proxy, list | tuple) and not proxy):
            raise InputError("proxy= must name a column that predicts the treatment, or several.")
        extras = {PROXY + name: each for name, each in named_columns(proxy, frame, "proxy").items()}
        if isinstance(probability, numbers.Real):
            probability = np.full(len(frame), float(probability))
        if probability is not None:
            extras[PROBABILITY] = probability
        source = source_with_gaps(
            parsed, frame, caller_scope(), extras, weights=weights, drop_singletons=drop_singletons
        )
        model = cls._from_source(source)
        _require_usable(model._design)
        return model

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> ValidatedIVResults:
        _require_usable(design)  # The clusters may have cost it rows.
        validation = validation_sample(design)
        require_plausible(validation)
        estimator = ValidatedEstimator(design, validation)
        fit = estimator.fit(cov_estimator)
        from_checks = run_checks(estimator, fit) if cov_estimator.options.checks else []
        if PROBABILITY not in design.extras:
            from_checks += about_checks(design, proxies(design))
        return ValidatedIVResults(design, fit, from_checks)


def _require_usable(design: Design) -> None:
    require_checks(design, proxies(design))
    if PROBABILITY in design.extras:
        require_possible(design.extras[PROBABILITY], ~np.isnan(design.treatment.values[:, 0]))
