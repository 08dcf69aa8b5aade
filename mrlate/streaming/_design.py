"""The design of a scan: names and counts, with chunks that are designs in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from mrlate._errors import InputError
from mrlate._stored._state import Absent
from mrlate._typing import Integers, Mask
from mrlate.data._design import Design, Fill, T, unfilled
from mrlate.linear._blocks import Rows
from mrlate.linear._fixed_effects import FixedEffect
from mrlate.linear._groups import Groups
from mrlate.streaming._chunks import Chunks
from mrlate.streaming._rows import Streamed

NOT_HELD: Any = Absent(
    "This needs all rows at once, and the results of a scan hold none. Fit the model on a frame "
    "in memory, such as a sample of the clusters."
)
_PARTS = "outcome", "controls", "treatment", "instruments", "modifiers"


@dataclass(frozen=True)
class _Surveyed(Groups):
    """A fixed effect's groups, with the names of the clusters that a pass found them within."""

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
            FixedEffect(_emptied(effect.groups), np.empty((0, 0))) for effect in chunk.fixed_effects
        ),
        clusters=tuple(map(_emptied, chunk.clusters)),
        weights=None if chunk.weights is None else NOT_HELD,
        disputed=None if chunk.disputed is None else NOT_HELD,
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
    files: int = field(kw_only=True)

    @classmethod
    def of(cls, design: Design, chunks: Chunks, size: int, files: int) -> "ScannedDesign":
        """Join them, and find which fixed effects lie within which clusters."""
        held = {entry.name: getattr(design, entry.name) for entry in fields(Design)}
        if design.fixed_effects and design.clusters:
            held["fixed_effects"] = tuple(
                replace(effect, groups=_surveyed(effect.groups, parents))
                for effect, parents in zip(
                    design.fixed_effects, chunks.total(_parents), strict=True
                )
            )
        return cls(**held, chunks=chunks, size=size, files=files)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self.size

    @property
    def n_files(self) -> int:
        """How many files were read."""
        return self.files

    def total(self, sums: Callable[[Design], T]) -> T:
        """Add up a function of each chunk of the rows."""
        return self.chunks.total(sums)

    def rows(self, fill: Fill = unfilled, width: int = 1, fixed_effects: bool = True) -> Rows[Any]:
        """The blocks on which passes run."""
        blocks = self.chunks.map(
            partial(Design.rows, fill=fill, width=width, fixed_effects=fixed_effects)
        )
        absorbed = self.fixed_effects if fixed_effects else ()
        return Streamed(self.size, self.weighted, absorbed, blocks.total, NOT_HELD)

    def with_columns(self, part: str, keep: Mask) -> Design:
        """The design with only some columns of one part."""
        chunks = self.chunks.map(partial(Design.with_columns, part=part, keep=keep))
        return replace(self, **{part: getattr(self, part).select(keep)}, chunks=chunks)

    def where(self, chosen: Callable[[Design], Mask]) -> Design:
        """The design on the rows that a function chooses, less any new singletons."""
        counts = self.total(partial(_counts, chosen))
        if counts.nobs == self.size:
            return self
        if self.drop_singletons and any((sizes == 1).any() for sizes in counts.of_fixed_effects):
            sizes_left = partial(_sizes_left, chosen)
            lone = lone_groups(
                counts.of_fixed_effects, lambda lone: self.total(partial(sizes_left, lone))
            )
            chosen = partial(_chosen_outside, chosen, lone)
            counts = self.total(partial(_counts, chosen))
        if not counts.nobs:
            raise InputError("No rows are left.")
        new_codes = {name: np.cumsum(sizes > 0) - 1 for name, sizes in counts.by_name.items()}

        def regroup(groups: Groups, rows: Mask | None = None) -> Groups:
            new_code = new_codes[groups.name]
            codes = NOT_HELD if rows is None else new_code[groups.codes[rows]]
            return Groups(groups.name, codes, int(new_code[-1]) + 1)

        def narrowed(chunk: Design) -> Design | None:
            rows = chosen(chunk)
            return chunk.take(rows, regroup) if rows.any() else None

        fixed_effects = tuple(
            replace(effect, groups=regroup(effect.groups)) for effect in self.fixed_effects
        )
        clusters = tuple(map(regroup, self.clusters))
        smaller = replace(self, fixed_effects=fixed_effects, clusters=clusters)
        return self.of(smaller, self.chunks.map(narrowed), counts.nobs, self.files)


def lone_groups(sizes: Sequence[Integers], count: Callable[[list[Mask]], Any]) -> list[Mask]:
    """The groups of one row, and those that come to be so once such rows are dropped.

    ``sizes`` and the masks returned have one array (groups,) for each fixed effect. ``count`` runs
    a pass that gives the sizes again, without the rows of some groups.
    """
    lone = [size == 1 for size in sizes]
    while len(sizes) > 1 and any((size == 1).any() for size in sizes):
        sizes = count(lone)
        lone = [before | (size == 1) for before, size in zip(lone, sizes, strict=True)]
    return lone


def outside(lone: Sequence[Mask], codes: Sequence[Integers]) -> Mask:
    """The rows (n,) that are in none of those groups, given each fixed effect's codes (n,)."""
    return ~np.any([is_lone[group] for is_lone, group in zip(lone, codes, strict=True)], axis=0)


def sizes_without(lone: Sequence[Mask], codes: Sequence[Integers]) -> tuple[Integers, ...]:
    """The groups' sizes on those rows."""
    rows = outside(lone, codes)
    return tuple(
        np.bincount(group[rows], minlength=len(is_lone))
        for is_lone, group in zip(lone, codes, strict=True)
    )


def _sizes_left(
    chosen: Callable[[Design], Mask], lone: list[Mask], chunk: Design
) -> tuple[Integers, ...]:
    rows = chosen(chunk)
    return sizes_without(lone, [effect.groups.codes[rows] for effect in chunk.fixed_effects])


def _chosen_outside(chosen: Callable[[Design], Mask], lone: list[Mask], chunk: Design) -> Mask:
    return chosen(chunk) & outside(lone, [effect.groups.codes for effect in chunk.fixed_effects])


class _Counts(NamedTuple):
    """How many rows are chosen: in all, and in each group (groups,) of each partition."""

    nobs: int
    of_fixed_effects: tuple[Integers, ...]
    by_name: dict[str, Integers]  # Of the clusters too.


def _counts(chosen: Callable[[Design], Mask], chunk: Design) -> _Counts:
    rows = chosen(chunk)
    fixed_effects = [effect.groups for effect in chunk.fixed_effects]
    sizes: dict[str, Integers] = {
        groups.name: np.bincount(groups.codes[rows], minlength=groups.count)
        for groups in (*fixed_effects, *chunk.clusters)
    }
    return _Counts(int(rows.sum()), tuple(sizes[groups.name] for groups in fixed_effects), sizes)


class _Parents:
    """Each group's cluster (groups,), or -1 if not yet seen; None once a group has had two."""

    def __init__(self, clusters: Integers | None) -> None:
        self.clusters = clusters

    @classmethod
    def of(cls, groups: Groups, clusters: Groups) -> "_Parents":
        parents = np.full(groups.count, -1, np.int32)
        parents[groups.codes] = clusters.codes
        return cls(parents if (parents[groups.codes] == clusters.codes).all() else None)

    def __add__(self, other: "_Parents") -> "_Parents":
        first, second = self.clusters, other.clusters
        if first is None or second is None:
            return _Parents(None)
        seen_in_both = np.minimum(first, second) >= 0
        if (first != second)[seen_in_both].any():
            return _Parents(None)
        return _Parents(np.maximum(first, second))


def _parents(chunk: Design) -> tuple[dict[str, _Parents], ...]:
    return tuple(
        {clusters.name: _Parents.of(effect.groups, clusters) for clusters in chunk.clusters}
        for effect in chunk.fixed_effects
    )


def _surveyed(groups: Groups, parents: dict[str, _Parents]) -> _Surveyed:
    within = tuple(name for name in parents if parents[name].clusters is not None)
    return _Surveyed(groups.name, NOT_HELD, groups.count, (), within)
