"""The base of whatever has a summary, and prints as that."""

from typing import TYPE_CHECKING, Any

from mrlate._stored._format import Stored

if TYPE_CHECKING:
    from mrlate.report._summary import Summary


class Summarised(Stored):
    """A base class for what prints a summary: as text, and as HTML in a notebook."""

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()

    @property
    def summary(self) -> "Summary":
        """The summary: print it, or call its ``as_latex()``. ``summary()`` works too."""
        from mrlate.report._summary import Summary

        return Summary(*self._summary_parts())

    def _summary_parts(self) -> tuple[Any, ...]:
        """The title, the facts, the tables, the warnings and the remarks."""
        raise NotImplementedError
