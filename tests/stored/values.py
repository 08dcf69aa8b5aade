"""Three values of each type that a column or an index can have."""

import datetime
from importlib.util import find_spec

import numpy as np
import pandas as pd

_DAYS = pd.date_range("2020-03-28", periods=3)
COLUMNS = {
    "floats": [0.1, np.nan, 2],
    "long integers": np.array([2**63 + 1, 2**63 + 2, 0], dtype=np.uint64),
    "text": ["a", None, "None"],
    "objects": pd.Index(["a", 1, (2, 3)], dtype=object),
    "string": pd.array(["a", None, "b"], dtype="string"),
    "Int64": pd.array([2**60 + 1, None, 2], dtype="Int64"),
    "boolean": pd.array([True, None, False], dtype="boolean"),
    "categories": pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True),
    "bins": pd.cut([1, 5, 9], 2),
    "days": _DAYS,
    "seconds": _DAYS.as_unit("s").insert(1, pd.NaT)[:3],
    "month ends": pd.date_range("2020-01-31", periods=3, freq=pd.offsets.MonthEnd()),
    "business days": pd.bdate_range("2020-01-03", periods=3),
    "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/Rome"),
    "UTC": _DAYS.tz_localize("UTC"),
    "offset": _DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "dates": _DAYS.date,
    "durations": _DAYS - _DAYS[0],
    "years": pd.period_range("2020", periods=3, freq="Y"),
    "quarters": pd.period_range("2020Q1", periods=3, freq="Q"),
    "months": pd.period_range("2020-01", periods=3, freq="M"),
    "hours": pd.period_range("2020-01-01", periods=3, freq=pd.offsets.Hour()),
}
if find_spec("pyarrow"):
    COLUMNS["arrow integers"] = pd.array([2**60 + 1, None, 2], dtype="int64[pyarrow]")
    COLUMNS["arrow dates"] = pd.array(_DAYS.date, dtype="date32[pyarrow]")
