"""Build a design from a formula and a scan: survey the source, and then code it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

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
from mrlate.data._sentinels import extent_of, may_be_a_code
from mrlate.data._source import Source, nothing_left
from mrlate.data._suspects import Suspect
from mrlate.data._treatment import recode
from mrlate.formula._syntax import column_of
from mrlate.streaming import _kinds
from mrlate.streaming._chunks import Chunk, Chunks, Watch
from mrlate.streaming._design import NOT_HELD, ScannedDesign
from mrlate.streaming._numbering import Numbering, lone_groups, sizes_without
from mrlate.streaming._rowwise import columns_read
from mrlate.streaming._scan import Scan
from mrlate.streaming._survey import ChunkReader, Coded, Survey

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
        self._runner((), 1)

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

    def _runner(self, clusters: tuple[str, ...], rows: int, text: Any = ()) -> Any:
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
        return reader.runner(columns, rows, text)

    def _scanned(self, clusters: tuple[str, ...]) -> Design:
        settings = self.scan._settings
        plain = Source(**{name: getattr(self, name) for name in Source.__dataclass_fields__})
        chunk_reader = ChunkReader(plain, clusters)
        frames, text, survey = self._surveyed(chunk_reader)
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
        frames = replace(frames, runner=self._runner(clusters, rows, text))
        may_hold_codes = [key for key, ends in (survey.extents or {}).items() if _has_code(ends)]
        step = partial(chunk_reader.coded, numberings, codings, may_hold_codes)
        chunks, coded = frames.stored(step, settings["cache"], 8 * width * survey.nobs)
        design = replace(
            coded.design.value,
            sample=Sample(NOT_HELD, NOT_HELD, self._in_order(survey.dropped, clusters)),
            warnings=(
                *with_counts(survey.warnings | coded.warnings),
                *self._suspects(coded),
                *warnings,
            ),
            unknown_dropped=survey.unknown_dropped,
        )
        design = self._finished(ScannedDesign.of(design, chunks, survey.nobs), codings, variables)
        return replace(design, warnings=tuple(dict.fromkeys(design.warnings)))

    def _surveyed(self, chunk_reader: ChunkReader) -> tuple[Chunks, list[str], Survey]:
        """The chunks with a common type for each column, those that are text, and the survey.

        Most sources have common types already, and then one pass does it all.
        """
        settings = self.scan._settings

        def chunks(types: dict[str, Any], text: list[str]) -> Chunks:
            runner = self._runner(chunk_reader.clusters, settings["block_rows"], text)
            return Chunks(runner, Watch(settings["progress"]), (partial(_kinds.unified, types),))

        frames = chunks({}, [])
        with_kinds = replace(frames, steps=(*frames.steps, partial(_with_kinds, chunk_reader)))
        totals = with_kinds.total(tuple)
        if totals is None:
            raise InputError(f"There are no rows in {self.scan._reader}.")
        kinds, survey, failed = totals
        types = {name: kind.common(name) for name, kind in kinds.items()}
        types = {name: dtype for name, dtype in types.items() if dtype is not None}
        text = [name for name, dtype in types.items() if isinstance(dtype, str) and dtype == "text"]
        if not (types or failed):
            return frames, text, survey
        frames = chunks(types, text)
        return frames, text, frames.total(chunk_reader.survey)

    def _numbered(
        self, survey: Survey, clusters: tuple[str, ...]
    ) -> tuple[list[Numbering], list[WarningText]]:
        if survey.groups is None:
            raise nothing_left(self._in_order(survey.dropped, clusters))
        names = [
            [column_of(f) or f.text for f in term.factors] for term in self.formula.fixed_effects
        ]
        names += [[name] for name in clusters]
        numberings, warnings = [], []
        for tally, columns in zip(survey.groups, names, strict=True):
            numbering, about_labels = Numbering.of(tally, columns)
            numberings.append(numbering)
            warnings += about_labels
        return numberings, warnings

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
    """A chunk's kinds and survey. An error may be due to its types alone, so it has to wait."""
    kinds = {name: _kinds.Kind.of(column, chunk.origin) for name, column in chunk.value.items()}
    try:
        return chunk._replace(value=(kinds, chunk_reader.survey(chunk.value), 0))
    except InputError:
        return chunk._replace(value=(kinds, None, 1))


def _has_code(ends: list[float]) -> bool:
    """Whether the least or the greatest of the chunks' ends may be a code for "no answer"."""
    return any(map(may_be_a_code, extent_of(np.array(ends))))
