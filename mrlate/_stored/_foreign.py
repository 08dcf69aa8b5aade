"""What belongs to the caller: the modules, functions and objects that a formula names.

Neither storing nor opening fails on their account. One that is lost says so if it is needed.
"""

import pickle
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from mrlate._stored._classes import imported, is_ours
from mrlate._stored._state import Absent
from mrlate._stored._values import Parts


def take_apart(value: Any) -> Parts:
    """A value by its name where it can be imported, and otherwise as it pickles itself."""
    path = path_of(value)
    if path:
        return "import", path
    label = getattr(value, "__name__", type(value).__name__)
    try:
        return "pickle", pickle.dumps(value, 4), label
    except Exception:  # The caller's own code runs here.
        return "absent", _lost(label, "cannot be pickled").reason


def path_of(value: Any) -> str | None:
    """Where a module, class or function can be imported from; ours by their public names."""
    if isinstance(value, ModuleType):
        return value.__name__
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    # In numpy 1 a ufunc does not know its module, and in numpy 2 the internal ones have moved.
    module = str(getattr(value, "__module__", "numpy"))
    for home in (module.partition(".")[0], module):
        if isinstance(name, str) and getattr(sys.modules.get(home), name, None) is value:
            return None if is_ours(value) and home != "mrlate" else f"{home}:{name}"
    return None


def _lost(label: str, cause: str) -> Absent:
    return Absent(
        f"This needs {label!r}, which {cause}, and so is not in the stored object. "
        "Build the model again from the data."
    )


def _attempt(open_it: Callable[[Any], Any], stored: Any, label: str) -> Any:
    try:
        return open_it(stored)
    except Exception as error:  # The caller's own code runs here too.
        return _lost(label, f"could not be opened ({error})")


BUILDERS: dict[str, Callable[..., Any]] = {
    "import": lambda path: _attempt(imported, path, path),
    "pickle": lambda stored, label: _attempt(pickle.loads, stored, label),
    "absent": Absent,
}
