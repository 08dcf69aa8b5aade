"""Which files a scan reads: each row once, or else a message that names the file."""

import os
import pickle
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from mrlate import InputError, InputWarning, scan
from tests.streaming.tools import SMALL, assert_fits_like, fit, saved, written

links = pytest.mark.skipif(os.name == "nt", reason="Links need a privilege there.")


def put(rows, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(path, index=False)
    return path


@links
@pytest.mark.parametrize("pattern", ["", "*", "**", "**/*.parquet", "*/*.parquet"])
def test_links_are_followed_but_a_circle_is_refused(rows, tmp_path, pattern):
    put(rows[:150], tmp_path / "table" / "year=1" / "a.parquet")
    put(rows[150:], tmp_path / "disk" / "a.parquet")
    (tmp_path / "table" / "year=2").symlink_to(tmp_path / "disk")
    held = rows.assign(year=rows.index >= 150)
    assert_fits_like(scan(tmp_path / "table" / pattern), held, f"{SMALL} | year")
    (tmp_path / "disk" / "back").symlink_to(tmp_path / "table")
    with pytest.raises(InputError, match=r"symbolic links.*Mend that link"):
        scan(tmp_path / "table")


@links
def test_a_link_that_leads_nowhere_is_refused(rows, tmp_path):
    put(rows, tmp_path / "year=1" / "a.parquet")
    (tmp_path / "year=2").symlink_to(tmp_path / "unmounted")
    with pytest.raises(InputError, match=r"No such file.*year=2.*Mend that link"):
        scan(tmp_path)


@pytest.mark.parametrize("pattern", ["", "*/*.parquet"])
def test_an_unreadable_folder_is_refused(rows, tmp_path, monkeypatch, pattern):
    def iterdir(folder, real=Path.iterdir):
        if folder.name == "locked":
            raise PermissionError(13, "Permission denied", str(folder))
        return real(folder)

    for name in "open", "locked":
        put(rows, tmp_path / name / "a.parquet")
    monkeypatch.setattr(Path, "iterdir", iterdir)
    with pytest.raises(InputError, match=r"Permission denied.*locked"):
        scan(tmp_path / pattern)


@pytest.mark.parametrize("pattern", ["", "*", "**/*.parquet"])
def test_bookkeeping_is_passed_over_and_hidden_data_are_named(rows, tmp_path, pattern):
    put(rows, tmp_path / "part.parquet")
    for name in "_SUCCESS", "_metadata", ".part.parquet.crc", "._part.parquet", "README.md":
        (tmp_path / name).write_bytes(b"PAR1" if name != "_SUCCESS" else b"")
    assert_fits_like(scan(tmp_path / pattern), rows)
    put(rows[:200], tmp_path / "_temporary" / "0" / "part.parquet")
    with pytest.warns(InputWarning, match="leaves out '[^']*_temporary"):
        source = scan(tmp_path / pattern)
    assert_fits_like(source, rows, codes=["skipped-file"])


def test_what_was_left_out_can_be_listed(rows, tmp_path):
    rows[:100].to_csv(tmp_path / "a.csv")
    others = [tmp_path / name for name in ("B.CSV", "_c.csv", "d.txt")]
    for number, path in enumerate(others, start=1):
        rows[100 * number : 100 * (number + 1)].to_csv(path)
    with pytest.warns(InputWarning, match=r"_c\.csv', '[^']*d\.txt'"):
        scan(tmp_path)
    if os.name != "nt":
        with pytest.warns(InputWarning, match=r"B\.CSV"):
            scan(tmp_path / "*.csv")
    assert_fits_like(scan([tmp_path, *others[1:]]), rows)


def test_parquet_is_known_by_its_suffix_and_the_summary_counts_the_files(rows, tmp_path):
    for number, name in enumerate(
        ["a.PARQUET", "b.parquet.gzip", "c.parquet.gz", "d.snappy.parquet"]
    ):
        put(rows[number::4], tmp_path / name)
    results = assert_fits_like(scan(tmp_path), rows)
    lines = str(pickle.loads(pickle.dumps(results)).summary).splitlines()
    assert ["Scanned", "4", "files"] in [line.replace(":", "").split() for line in lines]
    other = put(rows[:9], tmp_path / "000000_0")
    with pytest.warns(InputWarning, match="leaves out '[^']*000000_0'"):
        scan(tmp_path)
    with pytest.raises(InputError, match="For other names and formats, scan a polars"):
        scan(other)


def test_an_archive_of_several_files_is_refused(rows, tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.csv.zip", "w") as archive:
        archive.writestr("a.csv", rows[:200].to_csv())
        archive.writestr("b.csv", rows[200:].to_csv())
    with pytest.raises(InputError, match=r"Multiple files found"):
        scan(path)


@pytest.mark.parametrize("pattern", ["", "data", "**/*.parquet"])
@pytest.mark.parametrize(
    ("log", "reader"),
    [("_delta_log/0.json", "scan_delta"), ("metadata/v1.metadata.json", "scan_iceberg")],
)
def test_a_table_with_versions_is_refused(rows, tmp_path, pattern, log, reader):
    current = put(rows, tmp_path / "data" / "a.parquet")
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    with pytest.raises(InputError, match=reader):
        scan(tmp_path / pattern)
    assert scan([current])._reader.n_files == 1


def test_brackets_stand_for_themselves_if_they_can(rows, tmp_path):
    folder = tmp_path / "data [v2]"
    put(rows[:100], tmp_path / "data v" / "part1.parquet")
    for number in 0, 1:
        put(rows[number::2], folder / f"part{number}.parquet")
    for pattern in "", "*.parquet", "part[01].parquet":
        assert_fits_like(scan(folder / pattern), rows)


@pytest.mark.parametrize(
    "keys", [["a/b", "50%", "é =", "7"], ["07", "7", "A7", "007"], [-1, 0, 1, 10]]
)
def test_partition_keys_are_read_as_pandas_reads_them(rows, tmp_path, keys):
    own = rows.assign(**{"the key": [keys[g % 4] for g in rows["g"]]})
    own.to_parquet(tmp_path, partition_cols=["the key"])
    held = pd.read_parquet(tmp_path).astype({"the key": type(keys[0])})
    assert set(held["the key"]) == set(keys)
    assert_fits_like(scan(tmp_path), held, "y ~ C(`the key`) + [t ~ z]", controls=True)


def test_partitions_that_were_written_twice_are_named(rows, tmp_path):
    for _ in range(2):
        rows.to_parquet(tmp_path, partition_cols=["g"])
    results = assert_fits_like(scan(tmp_path), pd.concat([rows] * 2), codes=["repeated-file"])
    assert "has the same rows as" in results.warnings[0]


def test_a_copy_is_known_in_any_order_and_compression(rows, tmp_path):
    rows.to_csv(tmp_path / "a.csv", index=False)
    rows[::-1].to_csv(tmp_path / "a.csv.gz")
    assert_fits_like(scan(tmp_path), pd.concat([rows] * 2), codes=["repeated-file"])


def test_a_file_that_joins_the_others_is_named(rows, tmp_path):
    files = written(rows, tmp_path)
    put(rows, tmp_path / "all.parquet")
    results = assert_fits_like(scan(files), pd.concat([rows] * 2), codes=["repeated-file"])
    assert "all.parquet" in results.warnings[0]


def test_tiny_files_that_agree_are_no_copies(rows, tmp_path):
    parts = [rows[:2], rows[:2], rows[2:]]
    assert_fits_like(scan(saved(parts, tmp_path)), pd.concat(parts))


def test_results_whose_summary_needs_a_source_that_has_gone_are_not_stored(rows, tmp_path):
    results = fit(SMALL, scan(written(rows, tmp_path / "gone"), cache=False), checks=False)
    shutil.rmtree(tmp_path / "gone")
    with pytest.raises(InputError, match=r"Cannot read .*part0\.parquet"):
        pickle.dumps(results)


@pytest.mark.parametrize("step", ["tempfile.mkdtemp", "pyarrow.ipc.new_stream"])
def test_a_cache_that_cannot_be_written_says_why(rows, tmp_path, monkeypatch, step):
    def refused(*arguments, **options):
        raise OSError(28, "No space left on device")

    path = put(rows, tmp_path / "a.parquet")
    monkeypatch.setattr(step, refused)
    with pytest.raises(InputError, match=r"cannot be written.*No space.*cache=folder"):
        fit(SMALL, scan(path))
    assert_fits_like(scan(path, cache=False), rows)


def test_files_whose_ones_are_in_other_columns_are_no_copies(rows, tmp_path):
    first = rows.assign(t=rows["t"].fillna(0))
    parts = [first, first.assign(t=first["z"], z=first["t"])]
    assert_fits_like(scan(saved(parts, tmp_path)), pd.concat(parts))
