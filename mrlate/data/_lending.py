"""Lend a script's variables to the formulas that its functions fit in other processes.

joblib sends a function with the globals that its code names, and a formula is only text. So the
function is first run here, to see which globals its formulas name.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

Globals = dict[str, Any]


class Loan:
    """The names that formulas have used, and the globals of the modules that they were read in."""

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.modules: dict[str, Globals] = {}

    def __getstate__(self) -> dict[str, Any]:
        from joblib import wrap_non_picklable_objects

        needed = {
            module: {name: variables[name] for name in self.names if name in variables}
            for module, variables in self.modules.items()
        }
        # Not every back end can pickle a module or a lambda by itself.
        return {"names": self.names, "modules": wrap_non_picklable_objects(needed, False)}

    @contextmanager
    def open(self) -> Iterator[None]:
        """Within, formulas see the variables that it holds, and it notes those that they use."""
        token = _OPEN.set(self)
        try:
            yield
        finally:
            _OPEN.reset(token)


_OPEN: ContextVar[Loan | None] = ContextVar("loan", default=None)


def current_loan() -> Loan:
    """A new loan or, as for a bootstrap within a simulation, the one that is open."""
    return _OPEN.get() or Loan()


def note_names(names: Iterable[str]) -> None:
    """Note the names that a formula looks for among its caller's variables."""
    loan = _OPEN.get()
    if loan:
        loan.names.update(names)


def lent_to(variables: Globals) -> Globals:
    """The globals that a module had where it was first seen, given those that it has here."""
    loan = _OPEN.get()
    return loan.modules.setdefault(variables.get("__name__", ""), variables) if loan else {}
