"""What a table or a plot knows about a fit: ours, linearmodels', statsmodels' or pyfixest's."""

import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence, ValuesView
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
        The rows that are treatment effects. For a regression, see `read_all`.
    facts : dict
        The rows at the foot of a table.
    is_regression : bool
        Whether the model does not say which of its slopes are treatment effects, as in OLS.
    instruments, fixed_effects : sequence of str
        Their names. Effects that have none are called ``"absorbed"``.
    dummies : sequence of str
        The categories among the controls, as ``C(g)[]``, since ``table`` may lack them.
    assumption : str
        What the estimator assumes of who is missing.
    doubts : sequence of str
        What threatens the estimate, such as a weak instrument.
    experiment : callable
        Computes the control arm's mean and the reduced form, if there are instruments.
    arms : callable
        After OLS, computes the outcome's mean in the arms that some regressors mark, and in the
        control arm under ``""``.
    worst_case : callable
        Computes the worst-case bounds, if any treatment is unknown.
    attrition : callable
        Computes the bounds for missing outcomes, if there are any, given the effects on show.
    rsquared : callable
        Computes R², or NaN if the model has none.
    """

    outcome: str
    table: pd.DataFrame
    treatment_effects: list[str]
    facts: dict[str, str]
    is_regression: bool = False
    instruments: Sequence[str] = ()
    fixed_effects: Sequence[str] = ()
    dummies: Sequence[str] = ()
    assumption: str = ""
    doubts: Sequence[str] = ()
    experiment: Callable[[], Experiment | None] = lambda: None
    arms: Callable[[list[str]], dict[str, float]] = lambda _: {}
    worst_case: Callable[[], ShownRange | None] = lambda: None
    attrition: Callable[[list[str]], ShownRange | None] = lambda _: None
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


def is_grid(results: Any) -> bool:
    """Whether the results are several fits for each of some outcomes."""
    rows = list(results.values()) if isinstance(results, Mapping) else []
    return bool(rows) and all(isinstance(row, Mapping | list | tuple) for row in rows)


def read_all(results: Any, level: float) -> dict[Any, Description]:
    """Read results under the names of their columns or, in a grid, of their outcomes and columns.

    The effect of a regression is its slope on the other fits' treatments or instruments, if it has
    one, and otherwise each of its slopes.
    """
    fits: dict[Any, Any] = headed(results)
    if is_grid(results):
        fits = {(y, name): fit for y, row in fits.items() for name, fit in headed(row).items()}
    models = {name: _read(name, fit, level) for name, fit in fits.items()}
    spellings: dict[tuple[str, ...], str] = {}
    for key, model in models.items():
        if len(set(map(_factors, model.table.index))) == len(model.table):
            names = {n: spellings.setdefault(_factors(n), n) for n in model.table.index}
            effects = [names.get(name, name) for name in model.treatment_effects]
            models[key] = replace(
                model, table=model.table.rename(index=names), treatment_effects=effects
            )
    others = [model for model in models.values() if not model.is_regression]
    treatments = {_source(name) for model in others for name in model.treatment_effects}
    instruments = {_source(name) for model in others for name in model.instruments}
    for key, model in models.items():
        if model.is_regression:
            slopes = model.treatment_effects
            effects = [name for name in slopes if _source(name) in treatments | instruments]
            models[key] = replace(model, treatment_effects=effects or slopes)
            if any(_source(name) in treatments for name in effects):  # Its groups are not arms.
                models[key] = replace(models[key], arms=lambda _: {})
    return models


def _source(name: str) -> str:
    """The column behind ``d.fillna(0)``, ``d[T.True]`` or ``C(d)[T.1]``."""
    match = re.fullmatch(r"(?:C\((\w+)\)|(\w+))(\.fillna\([^()]*\)|\[T\.(True|1|1\.0)\])", name)
    return match[1] or match[2] if match else name


def one_row_for_a_treatment(
    models: Mapping[Any, Description], keep: Any, labels: dict[str, str]
) -> tuple[Any, dict[str, str], str]:
    """``keep`` and ``labels`` that join the spellings of a treatment, and sentences on those."""
    kept, labels, sentences = None if keep is None else with_levels(keep, []), dict(labels), ""
    for spellings in _spellings(effect_rows(models)):
        if any(model.table.index.isin(spellings).sum() > 1 for model in models.values()):
            continue
        first = min(spellings, key=lambda name: (name not in labels, not name.isidentifier()))
        others = [name for name in spellings if name not in labels and name != first]
        labels |= dict.fromkeys(others, labels.get(first, first))
        if kept is not None:
            if not {*kept} & {first, *others}:
                continue
            kept += [name for name in (first, *others) if name not in kept]
        for name in others:
            fits = [key for key, model in models.items() if name in model.table.index]
            columns = dict.fromkeys(key[1] if isinstance(key, tuple) else key for key in fits)
            if "fillna" in name or _source(name) != _source(first):
                sentences += f" In {', '.join(columns)}, the treatment is {name}."
    return kept, labels, sentences


def _spellings(names: list[str]) -> list[list[str]]:
    """The names in groups: those of one `_source`, and an ``agreement()`` with its reports."""
    groups: list[tuple[set[str], list[str]]] = []  # Each one's columns and names.
    for name in names:
        reports = re.fullmatch(r"agreement\((\w+(?:, ?\w+)+)\)", name)
        columns = {*re.findall(r"\w+", reports[1])} if reports else {_source(name)}
        joined = [group for group in groups if group[0] & columns]
        groups = [group for group in groups if group not in joined]
        earlier = [each for _, spellings in joined for each in spellings]
        groups.append((columns.union(*(group[0] for group in joined)), [*earlier, name]))
    return [spellings for _, spellings in groups]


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
    models: Mapping[Any, Description], keep: Any, labels: Mapping[str, str]
) -> dict[Any, pd.DataFrame]:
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


def effect_rows(models: Mapping[Any, Description]) -> list[str]:
    """The treatment effects of any model."""
    return list(
        dict.fromkeys(name for model in models.values() for name in model.treatment_effects)
    )


def shown_effects(model: Description, keep: Any) -> list[str]:
    """A fit's effects or, if some parameters are to be kept, those that it has."""
    names = [*model.table.index]
    return [n for n in with_levels(keep or model.treatment_effects, names) if n in names]


def grid_columns(
    models: Mapping[Any, Description], keep: Any, labels: Mapping[str, str]
) -> dict[str, tuple[str, dict[str, pd.Series]]]:
    """Under each heading of a grid, the fits' name and their row by outcome.

    Fits that show several parameters have a heading for each.
    """
    tables = chosen_rows(models, effect_rows(models) if keep is None else keep, labels)
    for key, table in tables.items():
        own = [labels.get(name, name) for name in models[key].treatment_effects]
        tables[key] = table[table["present"].notna() & (table.index.isin(own) | (keep is not None))]
    columns: dict[str, tuple[str, dict[str, pd.Series]]] = {}
    for name in dict.fromkeys(name for _, name in models):
        of_column = {outcome: table for (outcome, key), table in tables.items() if key == name}
        has_several = any(len(table) > 1 for table in of_column.values())
        for outcome, table in of_column.items():
            for parameter, row in table.iterrows():
                heading = f"{labels.get(name, name)}: {parameter}" if has_several else name
                columns.setdefault(heading, (name, {}))[1][outcome] = row
        if not any(len(table) for table in of_column.values()):
            raise InputError(f"keep= names no parameter of {name}. Add its effect to the list.")
    return columns


def doubts_in_words(models: Mapping[Any, Description]) -> str:
    """The sentence that explains the mark."""
    text = ", or ".join(dict.fromkeys(doubt for model in models.values() for doubt in model.doubts))
    return f"{WARNED} {text[0].upper()}{text[1:]}."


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
    if isinstance(results, Mapping):
        raise InputError(f"{name} is a dict. A grid has one dict of fits for every outcome.")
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
    treatment_effects: list[str] = []
    instruments: list[str] = []
    fixed_effects: list[str] = []
    if source == "statsmodels":
        outcome, std_errors = fit.model.endog_names, fit.bse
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
        instruments = results.model.instruments.cols if treatment_effects else []
        facts["First-stage F"] = _first_stage(results) if treatment_effects else ""
        fixed_effects = _peer_fixed_effects(results)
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
    return _peer(
        str(outcome), table, treatment_effects, facts, instruments, fixed_effects, rsquared
    )


def _peer(
    outcome: str,
    table: pd.DataFrame,
    endog: list[str],
    facts: dict[str, str],
    instruments: list[str],
    fixed_effects: list[str],
    rsquared: Callable[[], float],
) -> Description:
    slopes = [name for name in table.index if name not in ("Intercept", "const")]
    effects = endog or slopes or [*table.index]
    return Description(
        outcome, table, effects, facts, not endog, instruments, fixed_effects, rsquared=rsquared
    )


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
    fixed_effects = (
        re.findall(r"[^+ ]+", results._fixef.replace("^", ":")) if results._has_fixef else []
    )
    clusters = zip(results._clustervar or [], results._G, strict=False)
    if len(results._clustervar or []) > 1:  # It may have replaced each count by the smallest.
        names = " and ".join(results._clustervar)
    else:
        names = "".join(f"{name} ({count:,})" for name, count in clusters)
    facts = {
        "Observations": f"{int(results._N):,}",
        "Standard errors": _KINDS.get(kind, kind),
        "Clusters": names,
    }
    treatment_effects = [name for name in table.index if name not in exogenous]
    if treatment_effects:
        facts["First-stage F"] = ""  # It is private, and may have other errors than the estimates.
    rsquared = partial(getattr, results, "_r2", np.nan)
    instruments = [name for name in exogenous if name not in table.index]
    outcome = str(results._depvar)
    return _peer(outcome, table, treatment_effects, facts, instruments, fixed_effects, rsquared)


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


def _peer_fixed_effects(results: Any) -> list[str]:
    """A panel's are named after the levels of its index."""
    kinds = getattr(results, "included_effects", ["Absorbed"] * hasattr(results, "df_absorbed"))
    levels = getattr(getattr(results.model.dependent, "index", None), "names", ())
    names = dict(zip(["Entity", "Time"], levels, strict=False))
    return [str(names.get(kind, "absorbed")) for kind in kinds]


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
