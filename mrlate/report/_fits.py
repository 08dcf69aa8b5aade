"""What a table or a plot knows about a fit: ours, linearmodels', statsmodels' or pyfixest's."""

import re
import sys
from collections.abc import Callable, Iterable, Mapping, ValuesView
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError, listing, suggestion
from mrlate._typing import Floats
from mrlate.inference._options import ALIASES
from mrlate.report._tables import decimals, writable

# Descriptions.

# The control arm's mean outcome, and the reduced form in the layout of ``tidy()``.
Experiment = tuple[float, pd.DataFrame]
ADJUSTED = "Adjusted p-value"  # The fact that `joint` adds.
WARNED = "†"  # Marks an estimate, and the sentence that explains it.
WARNED_NOTE = f"{WARNED} A weak instrument, or a warning that it may be wrong: see the summary."
ASSUMPTION = "Assumption"  # A fact that, if one fit has it, the others get from ``assumption``.


class ShownRange(NamedTuple):
    """A fit's worst case, or NaN if the model has none; and clauses that say when it holds."""

    lower: float
    upper: float
    conditions: tuple[str, ...]


@dataclass(frozen=True)
class Description:
    """One fit, from whichever library.

    Attributes
    ----------
    table : DataFrame
        In the layout of ``tidy()``, with flat names and the p-values that stars may use.
    treatment_effects : list of str
        The rows that are treatment effects, if that is known.
    facts : dict
        The rows at the foot of a table.
    experiment : callable
        Computes what only a table with a row for each fit shows, if the results have it.
    worst_case : callable
        Computes the range that complete data could have given, if any treatment is unknown.
    assumption : str
        What the estimator assumes of who is missing.
    warned : bool
        Whether the instrument is weak, or the fit warned that its estimate may be wrong.
    attrition : callable
        Computes the bounds for missing outcomes, if there are any, given the effects on show.
    rsquared : callable
        Computes R², or NaN if the model has none.
    """

    outcome: str
    table: pd.DataFrame
    treatment_effects: list[str]
    facts: dict[str, str]
    experiment: Callable[[], Experiment | None] = lambda: None
    worst_case: Callable[[], ShownRange | None] = lambda: None
    assumption: str = ""
    warned: bool = False
    attrition: Callable[[list[str]], ShownRange | None] = lambda shown: None
    rsquared: Callable[[], float] = lambda: np.nan


@singledispatch
def describe(results: Any, level: float) -> Description | None:
    """The description that results give of themselves, if their class has registered one."""
    return None


@singledispatch
def fits_in(results: Any) -> Any:
    """The fits under their headings, if a class that holds several has registered them."""
    return results


# Reading results.

_LIBRARIES = ("mrlate", "linearmodels", "statsmodels", "pyfixest")
_KINDS = {"nonrobust": "unadjusted", "cluster": "clustered"}
_KINDS |= {"iid": "unadjusted", "hetero": "robust", "CRV1": "clustered", "CRV3": "jackknife"}
_COLUMNS = ["estimate", "std_error", "tstat", "pvalue", "lower", "upper"]


def library(results: Any) -> str:
    """The package that made the results."""
    known = (kind.__module__.split(".")[0] for kind in type(results).__mro__)
    return next((name for name in known if name in _LIBRARIES), "")


def confidence_intervals(results: Any, level: float) -> Floats:
    """The default intervals (k, 2). statsmodels takes alpha where the others take the level."""
    if library(results) == "statsmodels":
        return np.asarray(results.conf_int(alpha=1 - level), dtype=float)
    return np.asarray(results.conf_int(level=level), dtype=float)


def read_all(results: Any, level: float) -> dict[str, Description]:
    """Read a list or dict of results, or one by itself, under the names of their columns."""
    models = {name: _read(name, fit, level) for name, fit in headed(results).items()}
    spellings: dict[tuple[str, ...], str] = {}
    for key, model in models.items():
        if len(set(map(_factors, model.table.index))) == len(model.table):
            names = {n: spellings.setdefault(_factors(n), n) for n in model.table.index}
            effects = [names.get(name, name) for name in model.treatment_effects]
            models[key] = replace(
                model, table=model.table.rename(index=names), treatment_effects=effects
            )
    return models


def _factors(name: Any) -> tuple[str, ...]:
    """What ``d:f`` and ``f:d`` share. A colon inside brackets, or before a space, is no product."""
    return tuple(sorted(re.split(r":(?! |[^][()]*[])])", str(name))))


def headed(results: Any) -> dict[str, Any]:
    """Each of some results under its key, or else its number."""
    results = fits_in(results)
    if library(results) == "pyfixest" and hasattr(results, "all_fitted_models"):
        results = results.all_fitted_models.values()
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple | ValuesView) else [results]
        results = {f"({number})": fit for number, fit in enumerate(listed, start=1)}
    if not results:
        raise InputError("There are no results to show. Pass a list or a dict of them.")
    if len({writable(str(name)) for name in results}) < len(results):
        raise InputError(f"Two of the names {listing(results)} read alike. Rename one.")
    return {writable(str(name)): fit for name, fit in results.items()}


def read_labels(labels: Any) -> dict[str, str]:
    """The argument ``labels``."""
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError(f"labels= maps names to new ones, as in {{'d': 'Insured'}}: {labels!r}.")
    return {name: writable(str(label)) for name, label in (labels or {}).items()}


def chosen_rows(
    models: Mapping[str, Description], keep: Any, labels: Mapping[str, str]
) -> dict[str, pd.DataFrame]:
    """Each model's rows under their labels. Parameters with one label share a row."""
    known = list(dict.fromkeys(name for model in models.values() for name in model.table.index))
    spellings = {_factors(name): name for name in known}

    def spelt(name: Any) -> Any:
        return name if name in known else spellings.get(_factors(name), name)

    wanted = known if keep is None else [*map(spelt, with_levels(keep, known))]
    labels = {spelt(name): label for name, label in labels.items()}
    for name in wanted or [None]:
        if name not in known:
            raise InputError(
                f"No model has a parameter {name!r}. {suggestion(name, known)} MRLATE's controls "
                "are parameters after fit(controls=True)."
            )
    order = list(dict.fromkeys(labels.get(name, name) for name in wanted))
    tables = {}
    for name, model in models.items():
        table = model.table[model.table.index.isin(wanted)].rename(index=labels)
        if not table.index.is_unique:
            repeated = listing(table.index[table.index.duplicated()])
            raise InputError(f"Model {name} has several parameters labelled {repeated}.")
        tables[name] = table.assign(present=True).reindex(order)
    return tables


def fit_titles(models: Mapping[str, Description], labels: Mapping[str, str]) -> list[str]:
    """What to call each fit where it has a row: its name or, if it was in a list, its outcome."""
    outcomes, titles = [model.outcome for model in models.values()], []
    for number, (name, outcome) in enumerate(zip(models, outcomes, strict=True), start=1):
        title = str(labels.get(name, name))
        if name == f"({number})":
            label = str(labels.get(outcome, outcome))
            title = f"{title} {label}" if len(set(outcomes)) < len(outcomes) else label
        titles.append(title)
    return titles


def read_notes(notes: Any) -> str | None:
    """The argument ``notes``: a text to use, or None for the automatic one."""
    if notes is None or notes is True:
        return None
    parts = [notes] if isinstance(notes, str) else notes or []
    if not (isinstance(parts, list | tuple) and all(isinstance(part, str) for part in parts)):
        raise InputError(f"notes= takes text, a list of texts, or False for none, not {notes!r}.")
    return " ".join(parts)


def effect_rows(models: Mapping[str, Description]) -> list[str]:
    """The treatment effects or, for a model that has none of them, all but its intercept."""
    treatment_effects = list(
        dict.fromkeys(name for model in models.values() for name in model.treatment_effects)
    )
    for model in models.values():
        if not model.table.index.isin(treatment_effects).any():
            slopes = [name for name in model.table.index if name not in ("Intercept", "const")]
            treatment_effects += slopes or list(model.table.index)
    return treatment_effects


def with_levels(names: Any, known: list[str]) -> list[Any]:
    """One or several names, of which a category's stands for all of its ``known`` dummies."""
    is_several, listed = isinstance(names, Iterable) and not isinstance(names, str), []
    for name in names if is_several else [names]:
        starts = (f"{name}[", f"C({name})[", f"C({name},")
        dummies = [each for each in known if name not in known and each.startswith(starts)]
        listed += dummies or [name]
    return listed


def _read(name: str, results: Any, level: float) -> Description:
    description = describe(results, level)
    if description:
        return description
    source = library(results)
    if source == "pyfixest" and hasattr(results, "_depvar"):
        return _from_pyfixest(results, level)
    is_peer = source in ("linearmodels", "statsmodels") and hasattr(results, "conf_int")
    margins = results if is_peer and hasattr(results, "margeff") else None
    estimates: Any = getattr(results, "params", None) if margins is None else margins.margeff
    is_system = hasattr(results, "equation_labels")
    if is_system or not (is_peer and np.ndim(estimates) == 1):
        raise InputError(
            f"Model {name} is a {type(results).__name__}, not the results of one equation from "
            "mrlate, linearmodels, statsmodels or pyfixest. If it is a model, call fit() first."
        )
    fit = results if margins is None else margins.results
    nobs = fit.nobs if hasattr(fit, "nobs") else len(fit.model.endog)  # A Cox model has none.
    facts = {"Observations": f"{int(nobs):,}"}
    if source == "statsmodels":
        outcome, std_errors = fit.model.endog_names, fit.bse
        treatment_effects = []
        names = getattr(estimates, "index", _first(fit.model, "param_names", "exog_names"))
        if margins is not None:
            std_errors, names = margins.margeff_se, margins.summary_frame().index
            facts["Marginal effects"] = "{method}, at {at}".format(**margins.margeff_options)
        kind = _statsmodels_kind(fit)
        groups = getattr(fit, "cov_kwds", {}).get("groups")
    else:
        outcome = _first(results.model.dependent, "cols", "vars")[0]
        std_errors, names = results.std_errors, results.params.index
        kind = _first(results, "cov_type", "_cov_type")
        kind = ALIASES.get(kind.lower(), kind)
        treatment_effects = list(getattr(getattr(results.model, "endog", None), "cols", []))
        groups = getattr(results, "cov_config", {}).get("clusters")
        facts["First-stage F"] = _first_stage(results) if treatment_effects else ""
        facts["Fixed effects"] = _peer_fixed_effects(results)
    facts["Standard errors"] = _KINDS.get(kind, kind if kind.startswith("H") else kind.lower())
    if groups is not None:
        counts = pd.DataFrame(np.asarray(groups)).nunique()
        facts["Clusters"] = " and ".join(f"{count:,}" for count in counts)
    values = [estimates, std_errors, np.divide(estimates, std_errors), results.pvalues]
    table = pd.DataFrame(
        np.column_stack([*values, confidence_intervals(results, level)]),
        list(map(str, names)),
        _COLUMNS,
    )
    rsquared = partial(getattr, results, "rsquared", np.nan)
    return Description(str(outcome), table, treatment_effects, facts, rsquared=rsquared)


def _statsmodels_kind(fit: Any) -> str:
    """Its ``cov_type``. A quantile regression says "nonrobust" whichever errors it has."""
    if not hasattr(fit, "sparsity"):
        return str(getattr(fit, "cov_type", ""))
    exog = fit.model.exog
    iid = fit.sparsity**2 * fit.q * (1 - fit.q) * np.linalg.pinv(exog.T @ exog)
    return "iid" if np.allclose(fit.cov_params(), iid, rtol=1e-9, atol=0) else "robust"


def _from_pyfixest(results: Any, level: float) -> Description:
    """Only the estimates are public in pyfixest. The facts are read as its own tables read them."""
    table = results.tidy(alpha=1 - level).iloc[:, : len(_COLUMNS)].set_axis(_COLUMNS, axis=1)
    table.index = [str(name) for name in table.index]
    exogenous = getattr(results, "_coefnames_z", None) or table.index
    kind = "iid" if results._vcov_type == "iid" else results._vcov_type_detail
    fixed_effects = results._fixef.split("+") if results._has_fixef else []
    clusters = zip(results._clustervar or [], results._G, strict=False)
    if len(results._clustervar or []) > 1:  # It may have replaced each count by the smallest.
        names = " and ".join(results._clustervar)
    else:
        names = "".join(f"{name} ({count:,})" for name, count in clusters)
    facts = {
        "Observations": f"{int(results._N):,}",
        "Fixed effects": ", ".join(name.strip() for name in fixed_effects),
        "Standard errors": _KINDS.get(kind, kind),
        "Clusters": names,
    }
    treatment_effects = [name for name in table.index if name not in exogenous]
    if treatment_effects:
        facts["First-stage F"] = ""  # It is private, and may have other errors than the estimates.
    rsquared = partial(getattr, results, "_r2", np.nan)
    return Description(str(results._depvar), table, treatment_effects, facts, rsquared=rsquared)


def _first(owner: Any, *names: str) -> Any:
    """Linearmodels' IV and panel classes name the same things differently."""
    return next((getattr(owner, name) for name in names if hasattr(owner, name)), "")


def _first_stage(results: Any) -> str:
    """The first stage's F per instrument: a robust one is reported as a χ² statistic.

    For several regressors it is Kleibergen and Paap's, on the scale of a conditional F.
    """
    n_endog, n_instruments = results.model.endog.shape[1], results.model.instruments.shape[1]
    if n_endog > 1:
        scale = n_instruments / (n_instruments - n_endog + 1)
        return decimals(float(results.first_stage.kleibergen_paap_f * scale), 1)
    table = results.first_stage.diagnostics
    count = np.where(table["f.dist"].str.startswith("chi2"), n_instruments, 1)
    return decimals(float((table["f.stat"] / count).min()), 1)


def _peer_fixed_effects(results: Any) -> str:
    if hasattr(results, "df_absorbed"):
        return "yes"
    return ", ".join(getattr(results, "included_effects", [])).lower()


# maketables takes whatever has `bse` for statsmodels' results, which have no fixed effects, before
# it looks for a plug-in or a registered reader. So ours must go at the head of its list.


def introduce(results: type, fixed_effects: Callable[[Any], list[str]]) -> None:
    """Give maketables a reader for a class of results, if it is loaded and has none yet."""
    module = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    base: Any = getattr(module, "StatsmodelsExtractor", None)
    if not (readers and base) or any(type(reader).__module__ == __name__ for reader in readers):
        return

    class Reader(base):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, results)

        def fixef_string(self, model: Any) -> str | None:
            return "+".join(fixed_effects(model)) or None

    readers.insert(0, Reader())
