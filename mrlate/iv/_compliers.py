"""Who the compliers are: the IV of X·Ta on Ta, and of X·Tb on Tb, for each covariate X."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Floats
from mrlate._warnings import warn
from mrlate.data import _values
from mrlate.data._coding import Columns
from mrlate.data._design import Design
from mrlate.data._frame import Frame, split_columns
from mrlate.inference._covariance import CovarianceEstimator
from mrlate.inference._system import estimate_system
from mrlate.iv._first_stage import FirstStage, IVBlock, IVData
from mrlate.linear._iv import Equation, LinearSystem
from mrlate.report._tables import for_print

_SIDES = Equation("x_ta", "ta", "z"), Equation("x_tb", "tb", "z")
_HEADINGS = {
    "treated_std_error": "Std. err.",
    "untreated_std_error": "Std. err.",
    "pvalue": "p-value",
    "nobs": "N",
}
_COMPLIERS = (
    "Means among the compliers known to be treated, and known to be untreated. The p-value tests "
    "that the two are equal; they differ if it is below 0.05."
)


def both_sides(data: IVData) -> FirstStage:
    """The first stages of D and 1 − D, for a treatment that is known or filled in everywhere."""
    sides = {"ta": lambda b: b.treatment[:, 0], "tb": lambda b: 1 - b.treatment[:, 0]}
    return FirstStage(data, sides, data.design.treatment.names * 2)


def compliers_of_2sls(
    design: Design, cov_estimator: CovarianceEstimator, given: Any
) -> pd.DataFrame:
    """The table for a design with one treatment, which must be 1 or 0."""
    if len(design.treatment) != 1 or not np.isin(design.treatment.values, (0, 1)).all():
        raise InputError("compliers() needs one instrumented treatment that is 1 or 0.")
    return compliers(both_sides(IVData(design)), cov_estimator, given)


def compliers(
    first_stage: FirstStage,
    cov_estimator: CovarianceEstimator,
    given: Any,
    first_stage_of: Callable[[IVData], FirstStage] = both_sides,
) -> pd.DataFrame:
    """Each covariate's means among compliers, beside its mean under the weights w·z̃².

    The first stage has the columns ``ta`` and ``tb``. ``first_stage_of`` makes one on fewer rows.
    """
    if given is None:
        return for_print(_means(first_stage, cov_estimator, None), _COMPLIERS, _HEADINGS)
    design, read = first_stage.design, _read(given, first_stage.design)
    has_gaps = np.isnan(read.values.sum(axis=0))
    tables = [] if has_gaps.all() else [_means(first_stage, cov_estimator, read.select(~has_gaps))]
    for number in np.flatnonzero(has_gaps):
        some = design.resampled(~np.isnan(read.values[:, number]))
        rows, on_some = some.sample.used[design.sample.used], first_stage_of(IVData(some))
        column = read.select(np.arange(len(read)) == number).take(rows)
        means = _means(on_some, CovarianceEstimator.on(some, cov_estimator.options), column)
        tables.append(means.assign(nobs=some.nobs))
    table = pd.concat(tables).loc[list(read.names)]
    if has_gaps.any():
        table["nobs"] = table["nobs"].fillna(design.nobs).astype(int)
    return for_print(table, _COMPLIERS, _HEADINGS)


def _means(
    first_stage: FirstStage, cov_estimator: CovarianceEstimator, read: Columns | None
) -> pd.DataFrame:
    """The table for some complete columns, or else for the controls."""
    names = first_stage.data.control_names if read is None else read.names
    if not names:
        raise InputError(
            "compliers() describes the controls, and this model has none. Pass the covariates, as "
            "in compliers(data[['age', 'male']])."
        )

    def covariates(block: IVBlock) -> Floats:
        return block.controls if read is None else read.values[block.rows]

    def sums(block: IVBlock) -> tuple[Floats, float]:
        weights = block.w * np.square(first_stage.fitted(block) @ [1, -1])
        return weights @ covariates(block), weights.sum()

    everyone = np.divide(*first_stage.rows.total(sums))

    def products(block: IVBlock) -> dict[str, Floats]:
        centred, sides = covariates(block) - everyone, first_stage.columns(block)
        return {f"x_{side}": centred * sides[side][:, None] for side in ("ta", "tb")}

    system = LinearSystem(first_stage.residualized.joined(products), _SIDES)
    parts = [system[side] for side in _SIDES]
    parts.append(parts[0] - parts[1])
    n_absorbed = first_stage.design.absorbed_parameters
    treated, untreated, gap = estimate_system(system, cov_estimator, n_absorbed, parts)
    # With nothing unknown, a control's two means are one number, apart from rounding.
    squares = first_stage.rows.total(
        lambda block: np.square(covariates(block) - everyone).sum(axis=0)
    )
    can_differ = np.hypot(gap.values, gap.std_errors) > 1e-7 * np.sqrt(
        squares / first_stage.rows.nobs
    )
    pvalues = np.where(can_differ, gap.pvalues, np.nan)
    table = {
        "everyone": everyone,
        "treated_compliers": treated.values + everyone,
        "treated_std_error": treated.std_errors,
        "untreated_compliers": untreated.values + everyone,
        "untreated_std_error": untreated.std_errors,
        "pvalue": pvalues,
        "differ": pvalues < 0.05,
    }
    return pd.DataFrame(table, list(names))


def _read(given: Any, design: Design) -> Columns:
    """The caller's covariates on the rows in use, matched as weights are."""
    if isinstance(given, str) or (isinstance(given, list) and all(map(np.isscalar, given))):
        raise InputError("Results do not hold the frame, so pass columns: compliers(data[names]).")
    rows, used = Frame(pd.DataFrame(index=design.sample.index)), design.sample.used
    labelled, found = isinstance(given, pd.Series | pd.DataFrame), {}
    for number, column in enumerate(split_columns(given, "covariates")):
        name = f"covariate {number}" if column.name is None else str(column.name)
        aligned = rows.aligned(column if labelled else column.array, name, lambda: used)
        values = _values.as_numbers(_values.normalise(aligned[used]), name)
        if np.isnan(values).all():
            raise InputError(f"{name!r} is missing in every row of the fit. Leave it out.")
        found[name] = _values.require_finite(values, name)
        for note in _values.about_numbers(values, name):
            warn(note)
    return Columns.stack(found, design.nobs)
