"""Keep values outside memory, in a form whose arrays are used where they lie."""

import errno
import mmap
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np

_ALIGNMENT = 64


class NoRoom(Exception):
    """The disk cannot take the values."""


def packed(value: Any) -> tuple[list[Any], list[tuple[int, int]]]:
    """A value as pieces of bytes; and, once those are joined, where its pickle and arrays lie."""
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    pieces, places, end = [], [], 0
    for piece in memoryview(head), *(array.raw() for array in arrays):
        gap = -len(piece) % _ALIGNMENT
        pieces += [piece, memoryview(bytes(gap))]
        places.append((end, end + len(piece)))
        end += len(piece) + gap
    return pieces, places


def joined(value: Any) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """The same in one array, whose size a Dask worker knows."""
    pieces, places = packed(value)
    return np.concatenate([np.frombuffer(piece, np.uint8) for piece in pieces]), places


def unpacked(stored: tuple[Any, list[tuple[int, int]]]) -> Any:
    """The value again. Its arrays are read-only views of the bytes."""
    data, places = stored
    view = memoryview(data).toreadonly()
    head, *arrays = (view[start:stop] for start, stop in places)
    return pickle.loads(head, buffers=arrays)


class Spill:
    """A file with no name, which goes when this does, or when the process ends in any way."""

    def __init__(self, folder: Path | None, size: int) -> None:
        self._folder, self._lock = folder or _default_folder(), threading.Lock()
        self._refusal = f"There is no room in {self._folder} to cache {size / 1e9:.2g} GB."
        try:
            if size > 0.9 * shutil.disk_usage(self._folder).free:
                raise NoRoom(self._refusal)
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        weakref.finalize(self, self._file.close)

    def write(self, value: Any) -> Any:
        """Store a value, and say where it is."""
        if value is None:
            return None
        pieces, places = packed(value)
        with self._lock:
            try:
                end = self._file.seek(0, os.SEEK_END)
                start = self._file.seek(end + -end % mmap.ALLOCATIONGRANULARITY)
                for piece in pieces:
                    while len(piece):
                        piece = piece[self._file.write(piece) :]
            except OSError as error:
                raise self._failure(error) from error
            return start, self._file.tell() - start, places

    def read(self, place: Any) -> Any:
        """A stored value. Only the arrays that are used are read, and only while it lasts."""
        start, size, places = place
        region = mmap.mmap(self._file.fileno(), size, offset=start, access=mmap.ACCESS_READ)
        return unpacked((region, places))

    def _failure(self, error: OSError) -> NoRoom:
        if error.errno == errno.ENOSPC:
            return NoRoom(self._refusal)
        return NoRoom(f"The cache cannot be written in {self._folder}: {error.strerror}.")


def _default_folder() -> Path:
    """On many systems /tmp is itself in memory, and /var/tmp is not."""
    usual = tempfile.gettempdir()
    chosen = any(map(os.environ.get, ("TMPDIR", "TEMP", "TMP")))
    on_disk = usual == "/tmp" and not chosen and os.access("/var/tmp", os.W_OK)
    return Path("/var/tmp" if on_disk else usual)
