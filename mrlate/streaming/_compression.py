"""Open a file that may be compressed, in any of the ways that pandas reads."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from mrlate._errors import InputError, counted

_SUFFIX = re.compile(r"\.(tar(\.gz|\.bz2|\.xz)?|gz|bz2|xz|zip|zst)$")
_OPENERS: dict[str, Any] = {"": open, ".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def suffixes(path: Path) -> tuple[str, str]:
    """Those of the format and of the compression, in lower case. Either may be empty."""
    name = path.name.lower()
    found = _SUFFIX.search(name)
    compression = found[0] if found else ""
    return Path(name.removesuffix(compression)).suffix, compression


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A binary stream of the file's contents."""
    _, compression = suffixes(path)
    if compression == ".zst":  # Python has no module for it.
        with pa.input_stream(path, "zstd") as file:
            yield file
    elif compression in _OPENERS:
        with _OPENERS[compression](path, "rb") as file:
            yield file
    elif compression == ".zip":
        with zipfile.ZipFile(path) as zipped:
            members = [member for member in zipped.infolist() if not member.is_dir()]
            with zipped.open(_only(members, path)) as file:
                yield file
    else:
        with tarfile.open(path) as archive:
            yield archive.extractfile(_only([each for each in archive if each.isfile()], path))


def _only(members: list[Any], path: Path) -> Any:
    if len(members) != 1:
        raise InputError(
            f"The archive {str(path)!r} holds {counted(len(members), 'file')}, and must hold one. "
            "Unpack it, and scan its folder."
        )
    return members[0]
