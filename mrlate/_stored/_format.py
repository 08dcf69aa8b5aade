"""Format 2: a pickle that holds built-in types, and calls to the one name ``mrlate._restore``.

Any other value is stored as ``_restore(2, kind, *parts)``, whose parts are stored in the same way.
"""

import copy
import copyreg
import pickle
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, SupportsIndex
from weakref import WeakValueDictionary

from mrlate._errors import MRLATEError
from mrlate._stored import _values
from mrlate._stored._classes import HOMES, imported, is_ours, name_of, named
from mrlate._stored._state import Absent, from_state, state_of, too_new, uncached, with_attributes
from mrlate._warnings import MRLATEWarning, WarningText

FORMAT_VERSION = 2

_ATOMS = {type(None), bool, int, float, complex, str, bytes, range}


class Stored:
    """A public class, which is pickled in format 2 with all that it holds.

    By themselves the internal classes are pickled as usual, which is faster for workers.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return _call(self)

    def __copy__(self) -> Any:
        return with_attributes(type(self), vars(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # A formula may name a module, which cannot be copied.
        memo.update({id(module): module for module in list(sys.modules.values())})
        return with_attributes(type(self), copy.deepcopy(uncached(self), memo))


def store_errors() -> None:
    """Pickle our errors and warnings in format 2 as well. They are defined before `Stored` is."""
    copyreg.pickle(WarningText, _call)
    classes: list[type] = [MRLATEError, MRLATEWarning]
    while classes:
        cls = classes.pop()
        classes += cls.__subclasses__()
        if name_of(cls):
            copyreg.pickle(cls, _call)


def _restore(version: int, kind: str, *parts: Any) -> Any:
    """Build one value from its parts. Every pickle names this function, as ``mrlate._restore``."""
    if version > FORMAT_VERSION or kind not in _BUILDERS:
        raise too_new(f"format {version}" if version > FORMAT_VERSION else repr(kind))
    return _BUILDERS[kind](*parts)


_restore.__module__ = "mrlate"


def _call(value: Any) -> tuple[Any, ...]:
    return _restore, (FORMAT_VERSION, *map(_plain, _take_apart(value)))


def _plain(value: Any) -> Any:
    """Built-in types as they are, and a `_Call` for anything else."""
    cls = type(value)
    if cls in _ATOMS:
        return value
    if isinstance(value, type) and issubclass(value, Stored) and not is_ours(value):
        return value  # Left to the pickler, since joblib's can send a class from a notebook.
    if cls in (list, tuple, set, frozenset):
        return cls(map(_plain, value))
    if cls is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    return _CALLS.setdefault(id(value), _Call(value))


class _Call:
    """Stands for a value while it is being pickled."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _call(self.value)


# One for each value, for as long as a pickler holds it. So the rows that several fits share are
# stored once, even if each fit is an item of the caller's list.
_CALLS: WeakValueDictionary[int, _Call] = WeakValueDictionary()


def _take_apart(value: Any) -> _values.Parts:
    cls = type(value)
    if cls is Absent:
        return "absent", value.reason
    if cls is WarningText:
        return "warning", value.code, name_of(value.category), str(value), *value._quotes
    name = name_of(cls)
    if name:
        if isinstance(value, BaseException):
            return "error", name, value.args, vars(value)
        return "object", name, state_of(value)
    if is_ours(cls):
        raise pickle.PicklingError(f"{cls.__qualname__} is not listed in mrlate._stored._classes.")
    if isinstance(value, Stored):  # A subclass of the caller's.
        return "subclass", cls, state_of(value)
    return _values.take_apart(value) or _foreign_parts(value)


def _class(name: str) -> Any:
    if name not in HOMES:
        raise too_new(name)
    return named(name)


def _error(name: str, arguments: tuple[Any, ...], held: dict[str, Any]) -> BaseException:
    error = with_attributes(_class(name), held)
    error.args = arguments
    return error


def _warning(code: str, category: str, text: str, *quotes: str) -> WarningText:
    return WarningText(code, _class(category), text, quotes)


# What belongs to the caller: the modules, functions and objects that a formula names.
#
# Neither storing nor opening fails on their account. One that is lost says so if it is needed.


def _foreign_parts(value: Any) -> _values.Parts:
    """A value by its name where it can be imported, and otherwise as it pickles itself."""
    path = _path_of(value)
    if path:
        return "import", path
    label = getattr(value, "__name__", type(value).__name__)
    try:
        return "pickle", pickle.dumps(value, 4), label
    except Exception:  # The caller's own code runs here.
        return "absent", _lost(label, "cannot be pickled").reason


def _path_of(value: Any) -> str | None:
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


_BUILDERS: dict[str, Callable[..., Any]] = {
    "object": lambda name, state: from_state(_class(name), state),
    "subclass": from_state,
    "error": _error,
    "warning": _warning,
    **_values.BUILDERS,
    "import": lambda path: _attempt(imported, path, path),
    "pickle": lambda stored, label: _attempt(pickle.loads, stored, label),
    "absent": Absent,
}
