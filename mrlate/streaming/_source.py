"""Build a design from a formula and a scan: survey the source, and then code it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrlate._errors import InputError
from mrlate._typing import Mask
from mrlate._warnings import WarningText
from mrlate.data._coding import n_columns
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import Variable
from mrlate.data._frame import Frame
from mrlate.data._reading import Codings, with_counts
from mrlate.data._rowwise import columns_read, compared_in
from mrlate.data._sentinels import extent_of, may_be_a_code
from mrlate.data._source import Source, nothing_left
from mrlate.data._suspects import Suspect
from mrlate.data._treatment import recode
from mrlate.formula._formulaic import Factor
from mrlate.formula._syntax import column_of
from mrlate.streaming import _kinds
from mrlate.streaming._chunks import Chunk, Chunks, Watch
from mrlate.streaming._design import NOT_HELD, ScannedDesign
from mrlate.streaming._numbering import Numbering, lone_groups, sizes_without
from mrlate.streaming._scan import Scan
from mrlate.streaming._survey import ChunkReader, Coded, Survey

_MOST_CELLS = 2**23  # Of one chunk's coded columns.
_EVERY_ROW = np.ones(1, dtype=bool)


class _Surveyed(NamedTuple):
    """The chunks with a common type for each column, the columns that are text, and the survey."""

    frames: Chunks
    text: list[str]
    survey: Survey
    warnings: list[WarningText]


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
        self.scan._reader.runner(self._columns(()), 1, ())

    def build(self, clusters: Any = None, built: Design | None = None) -> Design:
        """The design. The last one is reused for the same clusters."""
        names = () if clusters is None else self._names(clusters, "clusters")
        if names not in self._built:
            self._built.clear()
            self._built[names] = self._scanned(names)
        return self._built[names]

    def _names(self, given: Any, argument: str) -> tuple[str, ...]:
        names = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not (names and all(isinstance(name, str) for name in names)):
            raise InputError(
                f"With a scan, {argument}= must name columns of the source: other values cannot "
                "be matched to its rows."
            )
        return names

    def _columns(self, clusters: tuple[str, ...]) -> list[str]:
        """Those of the source that the fit reads."""
        reader = self.scan._reader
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
            columns += self._names([self.weights], "weights")
        columns = list(dict.fromkeys([*columns, *clusters]))
        for name in columns:
            if name not in reader.names:
                raise InputError(
                    f"There is no column {name!r} in {reader}. {reader.why_absent(name)}"
                )
            if reader.names.count(name) > 1:
                raise InputError(f"There are several columns {name!r} in {reader}. Keep one.")
        return columns

    def _scanned(self, clusters: tuple[str, ...]) -> Design:
        settings, reader = self.scan._settings, self.scan._reader
        columns = self._columns(clusters)
        plain = Source(**{name: getattr(self, name) for name in Source.__dataclass_fields__})
        chunk_reader = ChunkReader(plain, clusters)
        frames, text, survey, about_source = self._surveyed(chunk_reader, columns)
        numberings, warnings = self._numbered(survey, clusters)
        fixed_effects = numberings[: len(self.formula.fixed_effects)]
        has_singletons = any((numbering.sizes == 1).any() for numbering in fixed_effects)
        if self.drop_singletons and has_singletons:
            chunk_reader = replace(chunk_reader, numberings=fixed_effects)
            chunk_reader = self._without_singletons(chunk_reader, frames, survey.nobs)
            survey = frames.total(chunk_reader.survey)
            numberings, warnings = self._numbered(survey, clusters)
        for tally, call in survey.recoded:
            name, arguments = call.value
            recode(tally.column(name), **arguments)
        number = Variable(pd.Series([0.0]), _EVERY_ROW, {})
        variables = {factor: number for _, factor in self.formula.factors()}
        for factor, levels in (survey.levels or {}).items():
            variables[factor] = levels.miniature(factor.text)
        codings = Codings.learn(self.formula, variables, _EVERY_ROW)

        width = self._width(codings) + len(clusters)
        rows = min(settings["block_rows"], _MOST_CELLS // width)
        frames = replace(frames, runner=reader.runner(columns, rows, text))
        may_hold_codes = [key for key, ends in (survey.extents or {}).items() if _has_code(ends)]
        step = partial(chunk_reader.coded, numberings, codings, may_hold_codes)
        chunks, coded = frames.stored(step, settings["cache"], 8 * width * survey.nobs)
        design = replace(
            coded.design.value,
            sample=Sample(NOT_HELD, NOT_HELD, self._in_order(survey.dropped, clusters)),
            warnings=(
                *about_source,
                *with_counts(survey.warnings | coded.warnings),
                *self._suspects(coded),
                *warnings,
            ),
            unknown_dropped=int(survey.without_outcome[0]),
            recoverable=int(survey.without_outcome[1]),
        )
        design = ScannedDesign.of(design, chunks, survey.nobs, reader.n_files)
        design = self._finished(design, codings, variables)
        return replace(design, warnings=tuple(dict.fromkeys(design.warnings)))

    def _surveyed(self, chunk_reader: ChunkReader, columns: list[str]) -> _Surveyed:
        """Survey the source. Most have common types already, and then one pass does it all."""
        settings, reader = self.scan._settings, self.scan._reader

        def chunks(types: dict[str, Any], text: list[str]) -> Chunks:
            runner = reader.runner(columns, settings["block_rows"], text)
            step = partial(_kinds.unified, types, reader.is_exact)
            return Chunks(runner, Watch(settings["progress"]), (step,))

        frames = chunks({}, [])
        with_kinds = replace(frames, steps=(*frames.steps, partial(_with_kinds, chunk_reader)))
        totals = with_kinds.total(tuple)
        if totals is None:
            raise InputError(f"There are no rows in {reader}.")
        kinds, contents, survey, failed = totals
        types = {name: kind.common(name, reader.guesses_types) for name, kind in kinds.items()}
        types = {name: dtype for name, dtype in types.items() if dtype is not None}
        text = [name for name, dtype in types.items() if isinstance(dtype, str) and dtype == "text"]
        self._require_order([name for name in types if kinds[name].loses_order(types[name])])
        if types or failed:
            frames = chunks(types, text)
            survey = frames.total(chunk_reader.survey)
        warnings = reader.warnings(columns, contents)
        mixed = [name for name, kind in kinds.items() if kind.has_two_precisions]
        if mixed:
            warnings += self._about_precision(survey, chunk_reader.clusters, mixed)
        return _Surveyed(frames, text, survey, warnings)

    def _require_order(self, unordered: list[str]) -> None:
        """Refuse to compare the levels of a category on whose order the chunks do not agree."""
        for _, factor in self.formula.factors():
            for name in compared_in(factor).intersection(unordered):
                raise InputError(
                    f"The term {factor.text!r} needs the order of the levels of {name!r}, but the "
                    f"parts of {self.scan._reader} do not give one order for them all. Name the "
                    f"levels instead, as in {name}.isin([...])."
                )

    def _numbered(
        self, survey: Survey, clusters: tuple[str, ...]
    ) -> tuple[list[Numbering], list[WarningText]]:
        if survey.groups is None:
            raise nothing_left(self._in_order(survey.dropped, clusters))
        numberings, warnings = [], []
        for tally, columns in zip(survey.groups, self._group_names(clusters), strict=True):
            numbering, about_labels = Numbering.of(tally, columns, survey.unused)
            numberings.append(numbering)
            warnings += about_labels
        return numberings, warnings

    def _group_names(self, clusters: tuple[str, ...]) -> list[list[str]]:
        """The names of the columns or terms that make each fixed effect and each cluster."""
        names = [[self._name_of(f) for f in term.factors] for term in self.formula.fixed_effects]
        return names + [[name] for name in clusters]

    def _name_of(self, factor: Factor) -> str:
        name = column_of(factor)
        return name if name and name in self.frame else factor.text

    def _about_precision(
        self, survey: Survey, clusters: tuple[str, ...], mixed: list[str]
    ) -> Iterator[WarningText]:
        """Warnings about the groups and levels from ``mixed`` columns, which are partly float32."""
        labels = []
        for factor, levels in (survey.levels or {}).items():
            labels.append((self._name_of(factor), levels.tally.counts.index))
        for tally, names in zip(survey.groups or (), self._group_names(clusters), strict=False):
            index = tally.counts.index
            labels += [(name, index.unique(level)) for level, name in enumerate(names)]
        for name, index in labels:
            if name in mixed:
                yield from _kinds.about_precision(name, index)

    def _without_singletons(
        self, chunk_reader: ChunkReader, frames: Chunks, nobs: int
    ) -> ChunkReader:
        sizes = [numbering.sizes for numbering in chunk_reader.numberings]
        if len(sizes) > 1:  # Each round of dropping takes a pass, so those get the numbers alone.
            cache = self.scan._settings["cache"]
            frames, _ = frames.stored(chunk_reader.codes, cache, 4 * len(sizes) * nobs)

        def sizes_left(lone: list[Mask]) -> Any:
            return frames.total(partial(sizes_without, lone))

        return replace(chunk_reader, lone=lone_groups(sizes, sizes_left))

    def _width(self, codings: Codings) -> int:
        """At least as many columns as a design has."""
        formula = self.formula
        dummies = (n_columns(term, coding.levels) for coding in codings for term in coding.terms)
        others = formula.outcome, formula.treatment, formula.fixed_effects, self.extras
        return sum(dummies) + sum(map(len, others)) + (self.weights is not None)

    def _suspects(self, coded: Coded) -> Iterator[WarningText]:
        for (name, kind), tally in coded.suspects.items():
            column = tally.column(name)
            values = column.to_numpy() if kind in ("numbers", "weights") else column
            if len(values):
                suspect = Suspect(name, kind, values, _EVERY_ROW)
                yield from suspect.warnings(self.terms, tally.counts.to_numpy())

    def _in_order(self, dropped: dict[str, int], clusters: tuple[str, ...]) -> dict[str, int]:
        """The reasons in the order in which they apply, whichever chunk met them first."""
        reasons = [f"missing {role}: {factor.text}" for role, factor in self.formula.factors()]
        reasons += ["missing weight", "zero weight", *(f"missing cluster: {c}" for c in clusters)]
        return {reason: dropped[reason] for reason in reasons if reason in dropped} | dropped


def _with_kinds(chunk_reader: ChunkReader, chunk: Chunk) -> Chunk:
    """A chunk's kinds, checksum and survey. An error may be due to its types, so it has to wait."""
    contents = {chunk.file: chunk.checksum}
    kinds = {name: _kinds.Kind.of(column, chunk.origin) for name, column in chunk.value.items()}
    try:
        return chunk._replace(value=(kinds, contents, chunk_reader.survey(chunk.value), 0))
    except InputError:
        return chunk._replace(value=(kinds, contents, None, 1))


def _has_code(ends: list[float]) -> bool:
    """Whether the least or the greatest of the chunks' ends may be a code for "no answer"."""
    return any(map(may_be_a_code, extent_of(np.array(ends))))
