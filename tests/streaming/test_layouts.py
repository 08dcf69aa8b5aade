"""One table, written in many layouts that are drawn at random: a scan reads what pandas reads."""

import numpy as np
import pandas as pd
import pytest

from mrlate import scan
from tests.streaming.tools import assert_fits_like, small

FORMULA = "y ~ x + plan + [t ~ z] | code"
CODES = [
    [f"0x{n:X}" for n in range(12)],
    [f"{n:03}" for n in range(11)] + ["2A"],
    [*(f"1.{'1' * n}" for n in range(1, 12)), "none of them"],
    [f'St "{n}", é;\n{n}' for n in range(12)],
    [str(2**62 + n) for n in range(12)],
]
COMPRESSIONS = ["", "", ".gz", ".GZ", ".bz2", ".xz", ".zip", ".tar", ".tar.gz"]
DIALECTS = [  # What to write with, and what to read with.
    ({}, {}),
    ({"quoting": 1, "lineterminator": "\r\n", "encoding": "utf-8-sig"}, {}),
    ({"sep": ";", "decimal": ",", "encoding": "cp1252"},) * 2,
    ({"sep": "\t", "encoding": "utf-16-le"},) * 2,
    ({"sep": " ", "na_rep": "NA"}, {"sep": r"\s+"}),
    ({"na_rep": "-99"}, {"na_values": [-99], "dtype": {"code": str, "plan": "category"}}),
    ({"sep": "|", "na_rep": "."}, {"sep": "|", "na_values": ".", "keep_default_na": False}),
]


def one_of(random, choices):
    return choices[random.integers(len(choices))]


def table(random):
    rows = small(300, seed=int(random.integers(100)))
    rows["code"] = np.array(one_of(random, CODES))[rows.pop("g")]
    rows["plan"] = random.choice(["gold", "silver", "bronze"], len(rows))
    rows["x"] = rows["x"].mask(random.random(len(rows)) < 0.05)
    return rows.sort_values(one_of(random, ["code", "plan", "x", "t"]))


def paths(random, folder, suffix, compressions):
    for number in range(3):
        inner = folder / f"{number} {one_of(random, ['a', '[b]', 'c/d'])}"
        inner.mkdir(parents=True)
        name = f"part{one_of(random, [suffix, suffix.upper()])}{one_of(random, compressions)}"
        yield inner / name


def as_csv(random, parts, folder):
    writing, reading = one_of(random, DIALECTS)
    reading = {"dtype": {"code": str}} | reading  # Or those in some blocks would be numbers.
    frames = []
    for part, path in zip(parts, paths(random, folder, ".csv", COMPRESSIONS), strict=True):
        part.to_csv(path, index=False, **writing)
        frames.append(pd.read_csv(path, **reading))
    return pd.concat(frames), reading


def as_stata(random, parts, folder):
    frames = []
    for part, path in zip(parts, paths(random, folder, ".dta", COMPRESSIONS), strict=True):
        plans = pd.Categorical(part["plan"], ["silver", "gold", "bronze"])
        version = one_of(random, [114, 117, 118])
        part.assign(plan=plans).to_stata(path, write_index=False, version=version)
        frames.append(pd.read_stata(path))
    return pd.concat(frames).astype({"plan": plans.dtype}), {}


def as_parquet(random, parts, folder):
    frames = []
    for part, path in zip(parts, paths(random, folder, ".parquet", ["", ".gzip"]), strict=True):
        types = {
            "code": one_of(random, ["category", "string"]),
            "t": one_of(random, ["Int8", "f4"]),
        }
        part.astype(types).to_parquet(path, row_group_size=int(random.integers(30, 200)))
        frames.append(pd.read_parquet(path))
    return pd.concat(frames), {}


def as_partitions(random, parts, folder):
    for part in parts:
        part.to_parquet(folder, partition_cols=["plan"], index=False)
    return pd.read_parquet(folder), {}


@pytest.mark.parametrize("seed", range(30))
def test_a_scan_reads_what_pandas_reads(tmp_path, seed):
    random = np.random.default_rng(seed)
    rows = table(random)
    first, second = np.sort(random.choice(np.arange(1, len(rows)), 2, replace=False))
    parts = [rows[:first], rows[first:second], rows[second:]]
    parts = [part[random.permutation(rows.columns)] for part in parts]
    write = [as_csv, as_csv, as_csv, as_stata, as_parquet, as_partitions][seed % 6]
    held, options = write(random, parts, tmp_path)
    assert len(held) == len(rows)
    pattern, block_rows = one_of(random, ["", "*", "**/*"]), int(random.integers(60, 300))
    source = scan(tmp_path / pattern, block_rows=block_rows, **options)
    assert_fits_like(source, held, FORMULA, clusters="code", controls=True)
