"""Progress bars, which by default show only on long work, and where someone is watching."""

import sys
from contextlib import suppress
from typing import Any

PATIENCE = 2.0  # Seconds.


def bar(progress: bool | None, waited: float = 0, **options: Any) -> Any:
    """A tqdm bar, for work on which so many seconds have been ``waited`` already."""
    from tqdm import tqdm

    shown = _is_watched() if progress is None else progress
    return tqdm(
        leave=False,
        delay=0 if progress else max(PATIENCE - waited, 0),
        disable=not shown or sys.stderr is None,
        **options,
    )


def _is_watched() -> bool:
    with suppress(AttributeError, ValueError):  # It may be a log that only writes, or closed.
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False
