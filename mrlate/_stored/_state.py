"""Our own objects as dicts of their attributes, and back."""

import dataclasses
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any

from mrlate._errors import MRLATEError


def attributes(instance: Any) -> dict[str, Any]:
    """What an object holds, less what it can compute again: cached values and closures."""
    cls = type(instance)
    if isinstance(instance, tuple):
        return instance._asdict()  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    else:
        names = [
            n for n in vars(instance) if not isinstance(getattr(cls, n, None), cached_property)
        ]
    held = {name: getattr(instance, name) for name in names}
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
    own = getattr(type(instance), "__getstate__", None)
    return attributes(instance) if own is default else instance.__getstate__()


def from_state(cls: Any, state: dict[str, Any]) -> Any:
    """Rebuild an object. A field that was added after it was stored takes its default."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    made = (field for field in fields if field.name not in state)
    defaults = {f.name: f.default_factory() for f in made if callable(f.default_factory)}
    if hasattr(cls, "__setstate__"):
        instance = with_attributes(cls, defaults)
        instance.__setstate__(state)
        return instance
    # A later release's field may change what the others mean, so it cannot be passed over.
    if fields and (unknown := state.keys() - {field.name for field in fields}):
        raise too_new(f"{cls.__name__}.{min(unknown)}")
    return with_attributes(cls, defaults | state)


def too_new(what: str) -> MRLATEError:
    """The error for a pickle that holds something of a later release's."""
    return MRLATEError(
        f"This was stored by a later version of mrlate: this one cannot read {what}. "
        "Upgrade mrlate."
    )
