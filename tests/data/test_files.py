"""A sample that has been through a file gives the clean result, or the cause is named."""

import decimal
import io
import re
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mrlate
from mrlate import InputError, MRLATEWarning
from tests.data.tools import LIBRARIES, XPORT_ZERO, attempt, every
from tests.helpers import assert_same, fit

FORMULA = "wage ~ x + I(age**2) + region + [insured ~ offer]"
OPTIONS = {"weights": "pweight", "clusters": "county"}


def through_stata(data, labels=None):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels, version=118)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def through_excel(data, **layout):
    file = io.BytesIO()
    data.to_excel(file, index=False, **layout)
    return pd.read_excel(file)


def csv(data, encoding="utf-8", title="", **dialect):
    return io.BytesIO((title + data.to_csv(index=False, **dialect)).encode(encoding))


def through_csv(data, **dialect):
    return pd.read_csv(csv(data, **dialect), **dialect)


@pytest.mark.parametrize(
    "trip",
    [
        through_stata,
        lambda data: through_stata(
            data, {"insured": {0: "No", 1: "Yes"}, "offer": {0: "no", 1: "yes"}}
        ),
        through_excel,
        lambda data: pd.read_parquet(io.BytesIO(data.to_parquet())),
        lambda data: pd.read_parquet(io.BytesIO(data.to_parquet()), dtype_backend="pyarrow"),
        lambda data: pl.read_parquet(io.BytesIO(data.to_parquet())),
        lambda data: pq.read_table(io.BytesIO(data.to_parquet())),
        lambda data: through_csv(data, sep=";", decimal=","),
        lambda data: through_csv(data, sep="\t", encoding="utf-16"),
        lambda data: through_csv(data, encoding="cp1252"),
        lambda data: pl.read_csv(
            csv(data, sep=";", decimal=","), separator=";", decimal_comma=True
        ),
    ],
)
def test_a_round_trip_gives_the_clean_result(data, trip):
    data = data[::2].reset_index(drop=True)
    data["region"] = data["region"].astype("category")
    assert_same(fit(FORMULA, trip(data), **OPTIONS), fit(FORMULA, data, **OPTIONS))


@pytest.mark.parametrize(
    ("trip", "remedy"),
    [
        (lambda data: pd.read_csv(csv(data, sep=";")), "sep=';'"),
        (lambda data: pd.read_csv(csv(data, sep="\t")), r"sep='\t'"),
        (lambda data: pd.read_csv(csv(data), sep=";"), "sep=','"),
        (lambda data: pl.read_csv(csv(data, sep=";")), "sep=';'"),
        (lambda data: pd.read_csv(csv(data, sep=";", decimal=","), sep=";"), "decimal="),
        (lambda data: pd.read_csv(csv(data, title="Survey of wage earners\n")), "skiprows=1"),
        (lambda data: pd.read_csv(csv(data, title="Survey,,,,,,,\n2020,,,,,,,\n")), "skiprows=2"),
        (lambda data: pl.read_csv(csv(data, title="Survey,,,,,,,\n")), "skiprows=1"),
        (lambda data: through_excel(data.head(9), startrow=3), "skiprows=3"),
        (lambda data: pd.read_csv(csv(data, "utf-16"), encoding="cp1252"), "encoding='utf-16'"),
        (lambda data: pd.read_csv(csv(data, na_rep=".a")), "recode(insured"),
    ],
)
def test_a_misread_file_is_diagnosed(data, trip, remedy):
    for formula in FORMULA, FORMULA.replace("wage", "np.log(wage)"):
        with pytest.raises(InputError, match=re.escape(remedy)):
            fit(formula, trip(data), **OPTIONS)


@pytest.mark.parametrize(("written", "read"), [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_a_garbled_name_is_diagnosed(data, written, read):
    file = csv(data.rename(columns={"age": "âge"}), written)
    misread = pd.read_csv(file, encoding=read, encoding_errors="replace")
    with pytest.raises(InputError, match=f"encoding='{written}"):
        fit("wage ~ âge + [insured ~ offer]", misread)


def test_an_unlabelled_code_in_a_stata_file(data):
    codes = data["insured"].map({1: 1, 0: 2}).fillna(0).astype("int8")
    read = through_stata(data.assign(insured=codes), {"insured": {1: "Yes", 2: "No"}})
    with pytest.warns(MRLATEWarning, match="'insured' mixes numbers"):
        fit(FORMULA, read)
    recoded = "recode(insured, treated='Yes', untreated='No') ~"
    assert_same(fit(FORMULA.replace("insured ~", recoded), read), fit(FORMULA, data))


def test_a_number_with_one_labelled_value_in_a_stata_file(data):
    read, formula = (
        through_stata(data, {"age": {99: "top-coded"}}),
        "wage ~ age + [insured ~ offer]",
    )
    for rows in read, read[data["age"] < 99]:
        with pytest.warns(MRLATEWarning, match="'age' .*convert_categoricals=False"):
            fit(formula, rows)
    declared = formula.replace("age +", "C(age) +")
    assert_same(fit(declared, read), fit(declared, data))


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_sas_file_with_bytes_and_tiny_zeros(data, library):
    data["region"] = data["region"].mask(every(7))
    data["pweight"] = data["pweight"].mask(every(3), 0)
    sas = data.astype({"offer": float}).replace(0.0, XPORT_ZERO)
    sas["region"] = [text.encode("cp1252") for text in data["region"].fillna("  ")]
    sas["county"] = [b"%d" % county for county in data["county"]]
    sas["answer"] = [{1: b"Yes", 0: b"No"}.get(value, b"") for value in data["insured"]]
    sas, clean = LIBRARIES[library](sas), fit(FORMULA, data, **OPTIONS)
    for treatment in [
        "insured",
        "I(insured > 0)",
        "answer",
        "I(answer == 'Yes')",
        "I(answer == b'Yes')",
        "I(answer.str.decode('ascii'))",
        "recode(answer, treated=[b'Yes'], untreated=['no'])",
    ]:
        results = fit(FORMULA.replace("insured", treatment), sas, **OPTIONS)
        assert_same(results, clean)
        assert results.dropped.equals(clean.dropped)
    with pytest.raises(InputError, match="infinite"):
        fit("wage ~ np.log(pweight) + [insured ~ offer]", sas)
    assert mrlate.recode([b"a", b"b"], treated="a", untreated="b").tolist() == [1, 0]


def answers(column, yes, no):
    return column.map({1: yes, 0: no})


# Each rewrites a column, in all rows or in some. The first kind loses nothing.
HARMLESS = [
    ("insured", lambda column, rows: answers(column, b"Yes", b"no ")),
    ("insured", lambda column, rows: answers(column, "TRUE", "False").astype("category")),
    ("insured", lambda column, rows: column.replace(0, XPORT_ZERO)),
    ("offer", lambda column, rows: answers(column, "yes", "no")),
    ("offer", lambda column, rows: column.astype(float).replace(0, XPORT_ZERO)),
    ("age", lambda column, rows: column.astype("int8")),
    ("age", lambda column, rows: column.map(decimal.Decimal)),
    ("county", lambda column, rows: column + 10**18),
    ("county", lambda column, rows: column.map(lambda county: b"%05d" % county)),
    ("region", lambda column, rows: column.map(str.encode)),
    ("region", lambda column, rows: column.astype("category")),
    ("pweight", lambda column, rows: column.astype("Float64")),
]
DOUBTFUL = [
    ("wage", lambda column, rows: column.mask(rows, -99)),
    ("x", lambda column, rows: column.mask(rows, 9999)),
    ("age", lambda column, rows: column.mask(rows, -9)),
    ("pweight", lambda column, rows: column.mask(rows, 999)),
    ("county", lambda column, rows: column.mask(rows, -2147483648)),
    ("county", lambda column, rows: column.astype(str).mask(rows, ".b")),
    ("county", lambda column, rows: column.astype(str).mask(rows, column.map("0{}".format))),
    ("region", lambda column, rows: column.mask(rows, column.str.lower())),
    ("region", lambda column, rows: column.mask(rows, column.str.replace(".", ""))),
    ("region", lambda c, rows: c.mask(rows, c.map(lambda n: unicodedata.normalize("NFD", n)))),
    ("offer", lambda column, rows: answers(column, "Yes", "No").mask(rows, "0")),
]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(HARMLESS), max_size=4, unique_by=lambda rewrite: rewrite[0]),
    st.none() | st.sampled_from(DOUBTFUL),
    st.sampled_from(list(LIBRARIES)),
    st.integers(0, 99),
)
def test_a_rewritten_sample_gives_the_clean_result_or_a_warning(
    data, harmless, doubtful, library, seed
):
    rows = np.random.default_rng(seed).random(800) < 0.05
    rewrites = dict([*harmless, doubtful] if doubtful else harmless)
    rewritten = data.assign(**{name: change(data[name], rows) for name, change in rewrites.items()})
    results, said = attempt(lambda: fit(FORMULA, LIBRARIES[library](rewritten), **OPTIONS))
    assert results.nobs == 800
    if doubtful:
        assert repr(doubtful[0]) in said
    else:
        assert not said
        assert_same(results, fit(FORMULA, data, **OPTIONS))
