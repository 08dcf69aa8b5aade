"""Our own objects as dicts of their attributes, and a stand-in for those that are left out."""

import dataclasses
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any, NoReturn

from mrlate._errors import InputError, MRLATEError
from mrlate._stored._legacy import migrated

# A stand-in for what was left out of an object.


class Absent:
    """Raises an error that gives the reason when it is used in any way, and so yields no number."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def __repr__(self) -> str:
        return "<absent>"

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # Python is asking what kind of object this is.
            raise AttributeError(name)
        self._refuse()

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(self.reason)


for _use in (
    *("call", "getitem", "iter", "len", "contains", "array", "array_ufunc", "array_function"),
    *("bool", "int", "float", "hash", "eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "invert"),
    *("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"),
    *("radd", "rsub", "rmul", "rtruediv", "rpow", "rmatmul", "rand", "ror"),
):
    setattr(Absent, f"__{_use}__", Absent._refuse)


# Attributes.


def uncached(instance: Any) -> dict[str, Any]:
    """What an object holds, less the values of its cached properties."""
    cls, held = type(instance), vars(instance)
    return {n: held[n] for n in held if not isinstance(getattr(cls, n, None), cached_property)}


def attributes(instance: Any) -> dict[str, Any]:
    """What an object holds, less what it can compute again: cached values and closures."""
    if isinstance(instance, tuple):
        return instance._asdict()  # type: ignore[attr-defined]
    held = uncached(instance)
    if dataclasses.is_dataclass(instance):
        held = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    closures = FunctionType | MethodType | partial
    return {name: value for name, value in held.items() if not isinstance(value, closures)}


def with_attributes(cls: Any, held: dict[str, Any]) -> Any:
    """An object that holds these attributes, made without running its constructor."""
    if issubclass(cls, tuple):
        return cls(**held)
    instance = cls.__new__(cls)
    vars(instance).update(held)
    return instance


def state_of(instance: Any) -> dict[str, Any]:
    """What to store of an object: its attributes, unless its class has a ``__getstate__``."""
    default = getattr(object, "__getstate__", None)  # There is none before Python 3.11.
    if getattr(type(instance), "__getstate__", None) is default:
        return attributes(instance)
    return instance.__getstate__()


def from_state(cls: Any, state: dict[str, Any]) -> Any:
    """Rebuild an object from what was stored of it."""
    if issubclass(cls, tuple):
        return cls(**state)
    instance = cls.__new__(cls)
    getattr(cls, "__setstate__", set_state)(instance, state)
    return instance


def set_state(instance: Any, state: dict[str, Any]) -> None:
    """Give an empty object its stored attributes. A field added since takes its default."""
    cls = type(instance)
    state = migrated(cls, state)
    if dataclasses.is_dataclass(cls):
        fields = dataclasses.fields(cls)
        cached = {name for name in state if isinstance(getattr(cls, name, None), cached_property)}
        # A later release's field may change what the others mean, so it cannot be passed over.
        unknown = state.keys() - {field.name for field in fields} - cached
        if unknown:
            raise too_new(f"{cls.__name__}.{min(unknown)}")
        for field in fields:
            if field.name not in state and callable(field.default_factory):
                state[field.name] = field.default_factory()
    vars(instance).update(state)


class Migrated:
    """A class that `migrated` may change. Format 1 reaches that function only in this way."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_state(self, state)


def too_new(what: str) -> MRLATEError:
    """The error for a pickle that holds something of a later release's."""
    return MRLATEError(
        f"This was stored by a later version of mrlate: this one cannot read {what}. "
        "Upgrade mrlate."
    )
