"""The ResourceShares model."""

from dataclasses import replace
from typing import Any

from mrlate import _formula
from mrlate._errors import FormulaError, InputError, counted
from mrlate._formula import Term, parse_formula, parse_modifiers, term_name
from mrlate.base._model import Model
from mrlate.base._other_libraries import refuse_arguments
from mrlate.data._design import Design
from mrlate.data._frame import Frame
from mrlate.data._source import Source
from mrlate.data._terms import caller_scope
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.shares._estimator import estimate
from mrlate.shares._results import ResourceSharesResults


class ResourceShares(Model[ResourceSharesResults]):
    """Each household member's share of resources, from Engel curves for goods that are their own.

    Member m's budget share is Rₘ·(δₘ + β·ln(Rₘ·M)), where M is total expenditure, the Rₘ sum to
    one, and R, δ and β are linear in the covariates: equations 17 and 18 of Calvi, Lewbel and
    Tommasi (2022). Build the model with `from_formula`.
    """

    _factor_terms: tuple[str, ...] = ()

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        expenditure: Any,
        distribution_factors: str | list[str] | None = None,
        weights: Any = None,
        subset: Any = None,
        **others: Any,
    ) -> "ResourceShares":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            ``"w_women + w_men ~ 1 + x"``, with the budget shares of two or more members, all as
            fractions or all as percentages.
        data : DataFrame
            A pandas, polars or pyarrow frame. It is not changed.
        expenditure : str, Series or array
            The household's total expenditure, not its logarithm.
        distribution_factors : str or list of str, optional
            Terms, such as ``"reform + C(law)"``, that enter the resource shares but not the tastes
            δ and β. One that the formula lists too is taken out of the tastes.
        weights, subset
            As in `MRLATE.from_formula`.

        Returns
        -------
        ResourceShares

        Examples
        --------
        >>> from mrlate.simulate import linked_surveys
        >>> spending, health = linked_surveys(seed=1)
        >>> formula = "w_women + w_men ~ age + rural"
        >>> model = ResourceShares.from_formula(formula, spending, expenditure="total")
        >>> model.fit().predict(health).columns.tolist()
        ['w_women', 'w_men']
        """
        refuse_arguments(others, cls.from_formula)
        parsed = parse_formula(formula)
        if len(parsed.outcome) < 2 or parsed.treatment:
            raise FormulaError(
                "ResourceShares takes two or more budget shares and no treatment, as in "
                f"'w_women + w_men ~ 1 + x', not {parsed.text!r}."
            )
        _formula.refuse_fixed_effects(parsed, "nonlinear Engel curves")
        factors: tuple[Term, ...] = ()
        if distribution_factors is not None:
            factors = parse_modifiers(distribution_factors, "distribution_factors")
        tastes = tuple(term for term in parsed.controls if set(term) not in map(set, factors))
        parsed = replace(parsed, controls=tastes + factors)
        extras = {"expenditure": expenditure}
        model = cls._from_source(
            Source(parsed, Frame(data, subset), caller_scope(), weights, extras, predicts=True)
        )
        count = int((model._design.extras["expenditure"] <= 0).sum())
        if count:
            name = f" {expenditure!r}" if isinstance(expenditure, str) else ""
            raise InputError(
                f"The expenditure{name} is zero or negative in {counted(count, 'row')}, and must "
                "be positive, since its log is taken. Set those rows to missing to drop them."
            )
        model._factor_terms = tuple(map(term_name, factors))
        return model

    def _fit(self, design: Design, cov_estimator: CovarianceEstimator) -> ResourceSharesResults:
        return ResourceSharesResults(design, estimate(design, cov_estimator, self._factor_terms))
