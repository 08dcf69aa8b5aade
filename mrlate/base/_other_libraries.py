"""What to tell a program that was written for linearmodels, statsmodels or pyfixest."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from mrlate._errors import InputError, suggestion
from mrlate.inference._options import FIT_OPTIONS


def _by_name(hints: Mapping[str, str]) -> dict[str, str]:
    """Spread each hint over the names in its key."""
    return {name: hint for names, hint in hints.items() for name in names.split()}


# The members of linearmodels' results that some of ours lack, and those of statsmodels' whose
# nearest spelling here is another number.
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
        "idiosyncratic wresids resid_ss total_ss model_ss s2": "Use resids to compute it.",
        "df_model has_constant": "Use nobs - df_resid, and params or controls.",
        "kappa method": "There is no k-class estimator here. For LIML, use linearmodels' IVLIML.",
        "cov_config cov_estimator": "Use cov_type, debiased, cov and the summary.",
        "HC0_se HC1_se HC2_se HC3_se": "Use fit(cov_type=). The default errors are close to HC3.",
    }
)
_OF_ARGUMENTS = _by_name(
    {
        "missing": "Rows with missing values are always dropped, and listed in results.dropped.",
        "fuller kappa": "There is no k-class estimator here. Use linearmodels' IVLIML.",
        "absorb": "Write '| effect' in the formula.",
        "fixef_rm": "Use drop_singletons=.",
        "vcov": "Use fit(cov_type=, clusters=).",
        "interact adjust": "It is an argument of MRLATE.from_formula.",
        "missing_outcome": "It is an argument of MRLATE's and ImputedIV's from_formula.",
    }
)


def hinting(hints: Mapping[str, str]) -> Callable[[Any, str], Any]:
    """A ``__getattr__`` that answers an unknown name with its hint, or the nearest spelling."""

    def missing(self: Any, name: str) -> Any:
        # Python also comes here when a property fails. Asking again raises the real error.
        if name.startswith("_") or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        hint = hints.get(name) or suggestion(name, (each for each in dir(self) if each[0] != "_"))
        raise AttributeError(f"{type(self).__name__} has no {name!r}. {hint}", name=name)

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
