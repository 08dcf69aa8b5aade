"""Have maketables show fixed effects.

It takes whatever has ``bse`` for statsmodels' results, which have none, before it looks for a
plug-in or at a reader that was registered. So ours must go at the head of its list.
"""

import sys
from collections.abc import Callable
from typing import Any


def introduce(results: type, fixed_effects: Callable[[Any], list[str]]) -> None:
    """Give maketables a reader for a class of results, if it is loaded and has none yet."""
    module = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    base: Any = getattr(module, "StatsmodelsExtractor", None)
    if not (readers and base) or any(type(reader).__module__ == __name__ for reader in readers):
        return

    class Reader(base):
        def can_handle(self, model: Any) -> bool:
            return isinstance(model, results)

        def fixef_string(self, model: Any) -> str | None:
            return "+".join(fixed_effects(model)) or None

    readers.insert(0, Reader())
