"""A function of the caller's, as some stored models hold it: by the answers that it gave."""

import copy
import hashlib
from typing import Any

import numpy as np

from mrlate._errors import InputError


class Recorded:
    """What a function returned, by the fingerprint of its arguments."""

    name: str
    answers: dict[str, Any]

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """The function's answer, if it was ever given these arguments."""
        key = _fingerprint(arguments, options)
        if key not in self.answers:
            raise InputError(
                f"The function {self.name!r} was not stored with the model, and is now needed for "
                "other values. Build the model again, or define the function in a module."
            )
        return copy.copy(self.answers[key])


def _fingerprint(arguments: tuple[Any, ...], options: dict[str, Any]) -> str:
    digest = hashlib.sha256(repr(list(options)).encode())
    for argument in (*arguments, *options.values()):
        array = np.asarray(argument, dtype=None if hasattr(argument, "dtype") else object)
        is_numeric = array.dtype.kind in "biuf"
        digest.update(array.tobytes() if is_numeric else repr(array.tolist()).encode())
        digest.update(repr(array.shape).encode())
    return digest.hexdigest()
