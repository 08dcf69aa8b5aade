"""Build a design from a formula and a scan: read the source, survey it, and then code it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mrlate._errors import InputError, plain
from mrlate._formula import Factor, column_of
from mrlate._warnings import WarningText
from mrlate.data._coding import n_columns
from mrlate.data._design import Design, Sample
from mrlate.data._frame import Frame
from mrlate.data._groups import read_groups
from mrlate.data._rowwise import columns_read
from mrlate.data._source import Codings, Source, nothing_left, with_counts
from mrlate.data._terms import Variable
from mrlate.data._treatment import recode
from mrlate.data._values import Suspect, extent_of, may_be_a_code
from mrlate.linear._groups import Groups
from mrlate.streaming._chunks import Chunk, Chunks, Passes
from mrlate.streaming._design import NOT_HELD, ScannedDesign, lone_groups, sizes_without
from mrlate.streaming._files import about_copies
from mrlate.streaming._scan import Scan
from mrlate.streaming._survey import ChunkReader, Coded, Counts, Numbering, Survey, labels_of
from mrlate.streaming._types import common_types, partly_float32, types_of, with_types

_MOST_CELLS = 2**23  # Of one chunk's coded columns.
_EVERY_ROW = np.ones(1, dtype=bool)


def header_of(scan: Scan) -> Frame:
    """A frame with the scan's columns and no rows."""
    return Frame(pd.DataFrame(columns=scan._reader.names))


@dataclass(frozen=True)
class ScannedSource(Source):
    """Builds a model's design from a scan. Its ``frame`` is the `header_of` that."""

    scan: Scan = field(kw_only=True)
    _built: dict[tuple[str, ...], Design] = field(default_factory=dict, kw_only=True)

    def draft(self) -> None:
        """Refuse what a scan cannot serve. No row is read until the clusters are known."""
        self._frames(())

    def build(self, clusters: Any = None, built: Design | None = None) -> Design:
        """The design. The last one is reused for the same clusters."""
        names = () if clusters is None else _names(clusters, "clusters")
        if names not in self._built:
            self._built.clear()
            self._built[names] = self._scanned(names)
        return self._built[names]

    def _frames(self, clusters: tuple[str, ...]) -> Chunks:
        """The columns of the source that the fit reads."""
        reader, settings = self.scan._reader, self.scan._settings
        sloped = [term.text for term in self.formula.fixed_effects if term.slopes]
        if sloped:
            raise InputError(
                f"The slopes in {sloped[0]!r} need all rows at once. With a scan, absorb the "
                "levels alone, and enter the slopes as controls: C(g):x."
            )
        columns = []
        for _, factor in self.formula.factors():
            columns += columns_read(factor, reader, self.scope)
        if self.weights is not None:
            columns += _names([self.weights], "weights")
        columns = list(dict.fromkeys([*columns, *clusters]))
        for name in columns:
            if name not in reader.names:
                raise InputError(
                    f"There is no column {name!r} in {reader}. {reader.why_absent(name)}"
                )
            if reader.names.count(name) > 1:
                raise InputError(f"There are several columns {name!r} in {reader}. Keep one.")
        return reader.chunks(columns, settings["block_rows"], Passes(settings["progress"]))

    def _scanned(self, clusters: tuple[str, ...]) -> Design:
        reader, cache = self.scan._reader, self.scan._settings["cache"]
        source = Source(**{name: getattr(self, name) for name in Source.__dataclass_fields__})
        chunk_reader = ChunkReader(source, clusters)
        frames, keeps = self._frames(clusters), reader.is_slow and cache
        kept, found = frames.stored(partial(_first_look, chunk_reader), keeps)
        frames = kept if keeps else frames
        if found is None:
            raise InputError(f"There are no rows in {reader}.")
        types, survey, failures = found
        if failures or common_types(types):
            frames = frames.map(partial(with_types, common_types(types)))
            survey = frames.total(chunk_reader.survey)
        numberings, about_labels = self._numbered(survey, clusters)
        self._refuse_split_labels(survey, clusters, partly_float32(types))
        fixed_effects = numberings[: len(self.formula.fixed_effects)]
        if self.drop_singletons and any((each.sizes == 1).any() for each in fixed_effects):
            chunk_reader = _without_singletons(chunk_reader, fixed_effects, frames, cache)
            survey = frames.total(chunk_reader.survey)
            numberings, _ = self._numbered(survey, clusters)
        for counts, call in survey.recoded:
            name, arguments = call.value
            recode(labels_of(counts.by_label(), name), **arguments)

        number = Variable(pd.Series([0.0]), _EVERY_ROW, {})
        variables = {factor: number for _, factor in self.formula.factors()}
        variables |= {factor: each.miniature(factor.text) for factor, each in survey.levels.items()}
        codings = Codings.learn(self.formula, variables, _EVERY_ROW)
        may_hold_codes = [key for key, ends in survey.extents.items() if ends and _has_code(ends)]
        step = partial(chunk_reader.coded, numberings, codings, may_hold_codes)
        chunks, coded = frames.cut(_MOST_CELLS // self._width(codings)).stored(step, cache)

        design = replace(
            coded.design.value,
            sample=Sample(NOT_HELD, NOT_HELD, self._in_order(survey.dropped, clusters)),
            warnings=(
                *reader.warnings,
                *(about_copies(frames.passes.stamps) if reader.n_files else ()),
                *with_counts(survey.warnings | coded.warnings),
                *self._about_suspects(coded),
                *about_labels,
            ),
        )
        design = ScannedDesign.of(design, chunks, survey.nobs, reader.n_files)
        design = self._finished(design, codings, variables)
        return replace(design, warnings=tuple(dict.fromkeys(design.warnings)))

    def _numbered(
        self, survey: Survey, clusters: tuple[str, ...]
    ) -> tuple[list[Numbering], list[WarningText]]:
        """The groups, numbered as in memory, and the warnings about their labels."""
        if not survey.nobs:
            raise nothing_left(self._in_order(survey.dropped, clusters))
        numberings, warnings = [], []
        for counts, names in self._partitions(survey, clusters):
            sizes = counts.by_label()
            for column, name in enumerate(names):
                used = counts.by_label(column) if names[1:] else sizes
                every = (
                    Counts([used.rename_axis(0).reset_index()]) + survey.unused[name]
                ).by_label()
                labelling = read_groups(labels_of(every, name), name, every.to_numpy())
                warnings += labelling.warnings
            # The labels in use come first among them all.
            codes = np.arange(len(sizes)) if names[1:] else labelling.codes[: len(sizes)]
            groups = Groups.from_codes("", codes)
            numberings.append(Numbering(sizes.index, groups.codes, groups.sums(sizes.to_numpy())))
        return numberings, warnings

    def _partitions(self, survey: Survey, clusters: tuple[str, ...]) -> Any:
        """Each fixed effect's and cluster's counts, with the names of its columns or terms."""
        names = [[self._name_of(f) for f in term.factors] for term in self.formula.fixed_effects]
        return zip(survey.groups or (), names + [[name] for name in clusters], strict=True)

    def _name_of(self, factor: Factor) -> str:
        name = column_of(factor)
        return name if name and name in self.frame else factor.text

    def _refuse_split_labels(
        self, survey: Survey, clusters: tuple[str, ...], partly_single: list[str]
    ) -> None:
        """Refuse a group or level that two precisions have made into two."""
        columns = [(self._name_of(f), levels.counts, 0) for f, levels in survey.levels.items()]
        for counts, names in self._partitions(survey, clusters):
            columns += [(name, counts, column) for column, name in enumerate(names)]
        for name, counts, column in (each for each in columns if each[0] in partly_single):
            labels = counts.by_label(column).index.to_numpy(float)
            rounded = labels.astype(np.float32).astype(float)
            for label in labels[(rounded != labels) & np.isin(rounded, labels)]:
                raise InputError(
                    f"{name!r} is stored as float32 in some parts of the source only, where "
                    f"{plain(label)} would be another label. Give it one type, in the files or a "
                    f"query, or with {name}.astype('float32') in the formula."
                )

    def _width(self, codings: Codings) -> int:
        """About how many columns a design has."""
        dummies = (n_columns(term, coding.levels) for coding in codings for term in coding.terms)
        return sum(dummies) + len(self.formula.fixed_effects) + 3

    def _about_suspects(self, coded: Coded) -> Iterator[WarningText]:
        for (name, kind), each in coded.suspects.items():
            counts = each.by_label()
            column = labels_of(counts, name)
            if len(column):
                values = column.to_numpy() if kind in ("numbers", "weights") else column
                suspect = Suspect(name, kind, values, _EVERY_ROW)
                yield from suspect.warnings(self.terms, counts.to_numpy())

    def _in_order(self, dropped: dict[str, int], clusters: tuple[str, ...]) -> dict[str, int]:
        """The reasons in the order in which they apply, whichever chunk met them first."""
        reasons = [f"missing {role}: {factor.text}" for role, factor in self.formula.factors()]
        reasons += ["missing weight", "zero weight", *(f"missing cluster: {c}" for c in clusters)]
        return {reason: dropped[reason] for reason in reasons if reason in dropped} | dropped


def _names(given: Any, argument: str) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not (names and all(isinstance(name, str) for name in names)):
        raise InputError(
            f"With a scan, {argument}= must name columns of the source: other values cannot be "
            "matched to its rows."
        )
    return names


def _first_look(chunk_reader: ChunkReader, chunk: Chunk) -> tuple[pd.DataFrame, Any]:
    """A chunk with its types and survey. An error may be due to its types, so it has to wait."""
    try:
        return chunk.value, (types_of(chunk), chunk_reader.survey(chunk.value), 0)
    except InputError:
        return chunk.value, (types_of(chunk), None, 1)


def _without_singletons(
    chunk_reader: ChunkReader, numberings: list[Numbering], frames: Chunks, cache: Any
) -> ChunkReader:
    chunk_reader = replace(chunk_reader, numberings=numberings)
    if len(numberings) > 1:  # Each round of dropping takes a pass, so those get the codes alone.
        frames, _ = frames.stored(chunk_reader.codes, cache)
    sizes = [numbering.sizes for numbering in numberings]
    lone = lone_groups(sizes, lambda lone: frames.total(partial(sizes_without, lone)))
    return replace(chunk_reader, lone=lone)


def _has_code(ends: list[float]) -> bool:
    """Whether the least or the greatest of the chunks' ends may be a code for "no answer"."""
    return any(map(may_be_a_code, extent_of(np.array(ends))))
