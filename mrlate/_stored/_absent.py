"""A stand-in for what was left out of an object."""

from typing import Any, NoReturn

from mrlate._errors import InputError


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
