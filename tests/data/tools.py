"""Shorthands for the tests of awkward input."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from mrlate import MRLATE, MRLATEError, MRLATEWarning

FORMULA = "wage ~ x + [insured ~ offer]"
XPORT_ZERO = 16.0**-65
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "arrow": pa.Table.from_pandas}


def every(step, rows=800):
    return np.arange(rows) % step == 0


def control_names(terms, data):
    return MRLATE.from_formula(f"wage ~ {terms} | insured ~ offer", data)._design.controls.names


def attempt(call):
    """The results, or None if refused; and all that was said by error or warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MRLATEWarning)
        try:
            results = call()
        except MRLATEError as error:
            return None, str(error)
    return results, " ".join(
        str(w.message) for w in caught if issubclass(w.category, MRLATEWarning)
    )
