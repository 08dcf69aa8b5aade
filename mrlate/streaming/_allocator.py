"""Let a pass reuse its memory on a Dask worker.

Dask starts workers with MALLOC_TRIM_THRESHOLD_, under which glibc gives each temporary array back
to the system at once. A pass makes thousands of them, and a fit would take a quarter longer:
see the benchmark's case ``scan_allocator``.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM, _MMAP = -1, -3  # mallopt's names for the two thresholds.
_lock = threading.Lock()
_tasks = 0


@contextmanager
def memory_reused() -> Iterator[None]:
    """Raise the thresholds while any of our tasks runs, and then put the worker's own back."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(2**17))
    if not (trim.isdecimal() and mmap.isdecimal() and platform.libc_ver()[0] == "glibc"):
        yield
        return
    _count(1, int(trim), int(mmap))
    try:
        yield
    finally:
        _count(-1, int(trim), int(mmap))


def _count(change: int, trim: int, mmap: int) -> None:
    global _tasks
    with _lock:
        _tasks += change
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM, 2**26 if _tasks else trim)
        mallopt(_MMAP, 2**25 if _tasks else mmap)
