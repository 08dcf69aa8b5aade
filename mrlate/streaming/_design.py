"""The design of a scan: names and counts, with chunks that are designs in memory."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from mrlate._errors import InputError
from mrlate._stored._absent import Absent
from mrlate._typing import Integers, Mask
from mrlate.data._design import Design, Fill, T
from mrlate.linear._blocks import Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.streaming._chunks import Chunks
from mrlate.streaming._numbering import lone_groups, outside, sizes_without
from mrlate.streaming._rows import Streamed

NOT_HELD: Any = Absent(
    "This needs all rows at once, and the results of a scan hold none. Fit the model on a frame "
    "in memory, such as a sample of the clusters."
)
_PARTS = "outcome", "controls", "treatment", "instruments", "modifiers"


@dataclass(frozen=True)
class _Surveyed(Groups):
    """An effect's groups, with the names of the clusters that a pass found them to lie within."""

    within: tuple[str, ...] = ()

    def is_nested_in(self, other: Groups) -> bool:
        """Whether each of these groups lies within one of the other's."""
        return other.name in self.within


def outline(chunk: Design) -> Design:
    """A design without its rows. Whatever tries to use them gets an error."""
    parts = {name: replace(getattr(chunk, name), values=NOT_HELD) for name in _PARTS}
    return replace(
        chunk,
        **cast(Any, parts),
        fixed_effects=tuple(
            FixedEffect(_emptied(e.groups), np.empty((0, 0))) for e in chunk.fixed_effects
        ),
        clusters=tuple(map(_emptied, chunk.clusters)),
        weights=None if chunk.weights is None else NOT_HELD,
        extras=dict.fromkeys(chunk.extras, NOT_HELD),
    )


def _emptied(groups: Groups) -> Groups:
    return Groups(groups.name, NOT_HELD, groups.count)


@dataclass(frozen=True)
class ScannedDesign(Design):
    """An `outline`, and the chunks that fill it."""

    in_memory: ClassVar[bool] = False

    chunks: Chunks = field(kw_only=True)
    size: int = field(kw_only=True)

    @classmethod
    def of(cls, design: Design, chunks: Chunks, size: int) -> "ScannedDesign":
        """Join them, and find which effects lie within which clusters."""
        held = {each.name: getattr(design, each.name) for each in fields(Design)}
        if design.fixed_effects and design.clusters:
            held["fixed_effects"] = tuple(
                replace(e, groups=_Surveyed(e.groups.name, NOT_HELD, e.groups.count, (), _names(p)))
                for e, p in zip(design.fixed_effects, chunks.total(_parents), strict=True)
            )
        return cls(**held, chunks=chunks, size=size)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self.size

    def total(self, sums: Callable[[Design], T]) -> T:
        """Add up a function of each chunk of the rows."""
        return self.chunks.total(sums)

    def rows(
        self, fill: Fill = lambda _, b: b, width: int = 1, fixed_effects: bool = True
    ) -> Rows[Any]:
        """The blocks on which passes run."""
        blocks = self.chunks.map(
            partial(Design.rows, fill=fill, width=width, fixed_effects=fixed_effects)
        )
        own = self.fixed_effects if fixed_effects else ()
        return Streamed(self.size, self.weighted, own, blocks.total, NOT_HELD)

    def with_controls(self, keep: Mask) -> Design:
        """The design with only some of its controls."""
        chunks = self.chunks.map(partial(Design.with_controls, keep=keep))
        return replace(self, controls=self.controls.select(keep), chunks=chunks)

    def where(self, chosen: Callable[[Design], Mask]) -> Design:
        """The design on the rows that a function chooses, less any new singletons."""
        counts = self.total(partial(_counts, chosen))
        if counts[0] == self.size:
            return self
        if self.drop_singletons and any((sizes == 1).any() for sizes in counts[1]):
            before = chosen

            def codes(chunk: Design, rows: Mask | slice = slice(None)) -> list[Integers]:
                return [effect.groups.codes[rows] for effect in chunk.fixed_effects]

            def count(lone: list[Mask]) -> Any:
                return self.total(lambda chunk: sizes_without(lone, codes(chunk, before(chunk))))

            def chosen(chunk: Design) -> Mask:
                return before(chunk) & outside(lone, codes(chunk))

            lone = lone_groups(counts[1], count)
            counts = self.total(partial(_counts, chosen))
        if not counts[0]:
            raise InputError("No rows are left.")
        present = {name: sizes > 0 for name, sizes in counts[2].items()}
        numbers = {name: np.cumsum(used) - 1 for name, used in present.items()}

        def regroup(groups: Groups, rows: Mask | None = None) -> Groups:
            own = numbers[groups.name]
            codes = NOT_HELD if rows is None else own[groups.codes[rows]]
            return Groups(groups.name, codes, int(own[-1]) + 1)

        def narrowed(chunk: Design) -> Design | None:
            return chunk.take(rows, regroup) if (rows := chosen(chunk)).any() else None

        fixed_effects = tuple(
            replace(effect, groups=regroup(effect.groups)) for effect in self.fixed_effects
        )
        smaller = replace(
            self, fixed_effects=fixed_effects, clusters=tuple(map(regroup, self.clusters))
        )
        return self.of(smaller, self.chunks.map(narrowed), counts[0])


def _counts(chosen: Callable[[Design], Mask], chunk: Design) -> tuple[Any, ...]:
    """How many rows are chosen: in all, in each effect's groups, and in every partition by name."""
    rows, fixed_effects = chosen(chunk), [effect.groups for effect in chunk.fixed_effects]
    every = (*fixed_effects, *chunk.clusters)
    sizes = {each.name: np.bincount(each.codes[rows], minlength=each.count) for each in every}
    return int(rows.sum()), tuple(sizes[groups.name] for groups in fixed_effects), sizes


class _Parents:
    """Each group's cluster, and -1 for a group not yet seen; None once a group has had two."""

    def __init__(self, clusters: Integers | None) -> None:
        self.clusters = clusters

    @classmethod
    def of(cls, groups: Groups, clusters: Groups) -> "_Parents":
        parents = np.full(groups.count, -1, np.int32)
        parents[groups.codes] = clusters.codes
        return cls(parents if (parents[groups.codes] == clusters.codes).all() else None)

    def __add__(self, other: "_Parents") -> "_Parents":
        first, second = self.clusters, other.clusters
        if (
            first is None
            or second is None
            or (first != second)[np.minimum(first, second) >= 0].any()
        ):
            return _Parents(None)
        return _Parents(np.maximum(first, second))


def _parents(chunk: Design) -> tuple[dict[str, _Parents], ...]:
    return tuple(
        {c.name: _Parents.of(e.groups, c) for c in chunk.clusters} for e in chunk.fixed_effects
    )


def _names(parents: dict[str, _Parents]) -> tuple[str, ...]:
    return tuple(name for name, each in parents.items() if each.clusters is not None)
