"""Progress bars, which by default show only on long work, and where someone is watching."""

import sys
from typing import Any

PATIENCE = 2.0  # Seconds.


def bar(progress: bool | None, waited: float = 0, **options: Any) -> Any:
    """A tqdm bar, for work on which so many seconds have been ``waited`` already."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        leave=False,
        delay=0 if progress else max(PATIENCE - waited, 0),
        disable=not (watched if progress is None else progress),
        **options,
    )
