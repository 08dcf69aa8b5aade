"""What to tell a program that was written for statsmodels, linearmodels or pyfixest."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from mrlate._errors import InputError, suggestion
from mrlate.inference._options import FIT_OPTIONS


def _by_name(hints: Mapping[str, str]) -> dict[str, str]:
    """Spread each hint over the names in its key."""
    return {name: hint for names, hint in hints.items() for name in names.split()}


OF_RESULTS = _by_name(
    {
        "durbin wooldridge_score wooldridge_regression c_stat": (
            "It needs every row's treatment. Use LinearIV, or MRLATE's wu_hausman()."
        ),
        "basmann basmann_f wooldridge_overid": "Use sargan, which is robust.",
        "anderson_rubin": (
            "In linearmodels it tests overidentification: use sargan. For a test of the effect "
            "that allows weak instruments, use anderson_rubin_test()."
        ),
        "f_statistic fvalue f_pvalue": (
            "It would test the controls with the effect: use wald_test() after "
            "fit(controls=True). The instruments' F is in first_stage['f_stat']."
        ),
        "resid_ss total_ss model_ss s2 ssr ess centered_tss uncentered_tss mse_model mse_resid "
        "mse_total scale": "Use rsquared, or compute it from resids.",
        "wresids wresid resid_pearson": "Use resids, times the root of your weights.",
        "idiosyncratic": "It is the same as resids. Use that.",
        "df_model": "For the number of parameters, use nobs - df_resid.",
        "has_constant k_constant": "Use params or controls, which show any intercept.",
        "kappa": "It is 1, as in any 2SLS. For LIML, use linearmodels' IVLIML.",
        "method": "Use model.formula or the summary.",
        "cov_config cov_estimator cov_kwds use_t": "Use cov_type, debiased, cov and the summary.",
        "HC0_se HC1_se cov_HC0 cov_HC1 get_robustcov_results normalized_cov_params vcov": (
            "Fit again with the cov_type= that you want, and use std_errors or cov."
        ),
        "HC2_se HC3_se cov_HC2 cov_HC3": "The default std_errors are close to HC3.",
        "aic bic llf info_criteria compare_lr_test compare_lm_test el_test conf_int_el": (
            "No likelihood is assumed. To compare nested models, use f_test()."
        ),
        "compare_f_test wald_test_terms t_test_pairwise": "Use f_test() or t_test().",
        "get_prediction": "Use predict(data=), which has no intervals.",
        "get_influence outlier_test": "Use draws after fit(cov_type='jackknife'), and resids.",
        "condition_number eigenvals diagn": "Use warnings, which name any collinear terms.",
        "summary2": "Use summary(), or tidy().",
        "save load initialize": "Use pickle, after remove_data() to leave the rows out.",
        "coef se confint tstat pvalue": "Use params, std_errors, conf_int() or tidy().",
    }
)
OF_MODELS = _by_name(
    {
        "dependent exog endog instruments weights data wexog wendog": (
            "The coded columns are internal. Use your own data, on the rows of notnull."
        ),
        "normalized_cov_params pinv_wexog wexog_singular_values": "Use the results' cov.",
        "exog_names endog_names df_model df_resid nobs rank k_constant has_constant": (
            "Use the results of fit(): params, nobs, df_resid and model."
        ),
        "predict resids wresids get_distribution": "Use the results' predict() and resids.",
        "estimate_parameters initialize whiten fit_regularized loglike score hessian "
        "hessian_factor information": "Use fit(), which is the only way to estimate.",
    }
)
OF_TESTS = _by_name(
    {
        "effect sd conf_int summary summary_frame": "Use table, or print the test.",
        "df_num dist_name critical_values": "Use df, df_denom and pval.",
    }
)
_OF_ARGUMENTS = _by_name(
    {
        "missing": "Rows with missing values are always dropped, and listed in results.dropped.",
        "hasconst": "A constant is found by itself. Leave it out.",
        "eval_env context": "A formula sees the variables of the code that builds the model.",
        "drop_cols": "Leave those terms out of the formula.",
        "fuller kappa": "There is no k-class estimator here. Use linearmodels' IVLIML.",
        "absorb": "Write '| effect' in the formula.",
        "fixef_rm": "Use drop_singletons=.",
        "vcov": "Use fit(cov_type=, clusters=).",
        "interact adjust missing_outcome": "It is an argument of MRLATE.from_formula.",
    }
)


def hinting(hints: Mapping[str, str]) -> Callable[[Any, str], Any]:
    """A ``__getattr__`` that answers another library's name for a member with what to use."""

    def missing(self: Any, name: str) -> Any:
        if name in hints and not hasattr(type(self), name):
            raise AttributeError(f"{type(self).__name__} has no {name!r}. {hints[name]}")
        # Python also comes here when a property fails. Asking again raises the real error.
        return object.__getattribute__(self, name)

    return missing


def refuse_arguments(others: Mapping[str, Any], constructor: Callable[..., Any]) -> None:
    """Explain the arguments that a model's constructor does not have."""
    for name, value in others.items():
        if name == "missing" and value == "drop":
            continue
        known = inspect.signature(constructor).parameters.keys() - {"self", "others"}
        hint = _OF_ARGUMENTS.get(name, suggestion(name, sorted(known)))
        if name in FIT_OPTIONS:
            hint = f"Give it to fit({name}=...)."
        raise InputError(f"The model has no argument {name!r}. {hint}")


_OF_FIRST_STAGES = {"diagnostics", "individual", "summary", "cragg_donald", "kleibergen_paap"}
_OF_FIRST_STAGES |= {"cragg_donald_f", "kleibergen_paap_f"}


class FirstStageTable(pd.DataFrame):
    """A plain frame, but that it also has the members of linearmodels' first stage."""

    _peer: Callable[[], Any] | None = None  # Gives that first stage.

    def __getattr__(self, name: str) -> Any:
        if name not in _OF_FIRST_STAGES:
            return super().__getattr__(name)
        if self._peer is None:
            raise AttributeError(
                f"This first_stage has no {name!r}, which needs every row's treatment. Use its "
                "columns, such as first_stage['f_stat'], or fit the model with LinearIV."
            )
        return getattr(self._peer(), name)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)
