"""Store a model whose formula calls a function that cannot be imported, such as a lambda.

A model calls it again only if its clusters cost it rows, and then on the same columns. So its
answers are stored in its place. Its code would not open in another version of Python.
"""

import copy
import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import wraps
from types import FunctionType
from typing import Any

import numpy as np

from mrlate._errors import InputError, MRLATEError
from mrlate._stored._foreign import path_of
from mrlate._warnings import quietly
from mrlate.data._scope import wording_of
from mrlate.data._source import Source


@dataclass(frozen=True)
class Recorded:
    """What a function returned, by the fingerprint of its arguments."""

    name: str
    answers: dict[str, Any] = field(default_factory=dict)
    wording: str = ""  # The names and constants in its code, which say how it must be called.

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """The function's answer, if it was ever given these arguments."""
        key = _fingerprint(arguments, options)
        if key not in self.answers:
            raise InputError(
                f"The function {self.name!r} was not stored with the model, and is now needed for "
                "other values. Build the model again, or define the function in a module."
            )
        return copy.copy(self.answers[key])

    def listening_to(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, with each of its answers recorded here."""

        def call(*arguments: Any, **options: Any) -> Any:
            key = _fingerprint(arguments, options)  # First, as the function may write to them.
            self.answers[key] = function(*arguments, **options)
            return copy.copy(self.answers[key])

        return wraps(function, updated=())(call)


def with_recorded_functions(source: Source) -> Source:
    """The source, with a recording of each function that another process could not import."""
    recordings = {
        name: Recorded(name, {}, wording_of(value))
        for name, value in source.scope.items()
        if _is_local(value)
    }
    if not recordings:
        return source
    listeners = {name: recordings[name].listening_to(source.scope[name]) for name in recordings}
    # An answer that is missing is refused when it is needed.
    with quietly(), suppress(MRLATEError):
        replace(source, scope={**source.scope, **listeners}).build()
    return replace(source, scope={**source.scope, **recordings})


def _is_local(value: Any) -> bool:
    if not isinstance(value, FunctionType):
        return False
    return value.__module__ == "__main__" or not path_of(value)


def _fingerprint(arguments: tuple[Any, ...], options: dict[str, Any]) -> str:
    digest = hashlib.sha256(repr(list(options)).encode())
    for argument in (*arguments, *options.values()):
        array = np.asarray(argument, dtype=None if hasattr(argument, "dtype") else object)
        is_numeric = array.dtype.kind in "biuf"
        digest.update(array.tobytes() if is_numeric else repr(array.tolist()).encode())
        digest.update(repr(array.shape).encode())
    return digest.hexdigest()
