"""Build a design from a formula and a frame, with one row mask for all of its parts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrlate import _formula
from mrlate._errors import InputError, require_choice, require_flag
from mrlate._formula import Code, Factor
from mrlate._warnings import quietly
from mrlate.data import _rank, _time
from mrlate.data._coding import Coding
from mrlate.data._counts import about_counts
from mrlate.data._design import Design, Sample
from mrlate.data._evaluate import Variable
from mrlate.data._groups import Labelling, has_singletons, read_clusters
from mrlate.data._reading import Codings, Reading, Request, with_counts
from mrlate.data._recipe import Recipe
from mrlate.data._scope import about_scope, named_in, refuse_clash
from mrlate.linear._fixed_effects import singletons
from mrlate.linear._groups import Groups


@dataclass(frozen=True)
class Source(Request):
    """Builds a model's design, once for the model and again if a fit's clusters cost it rows."""

    def __post_init__(self) -> None:
        require_flag("drop_singletons", self.drop_singletons)
        require_choice("missing_outcome", self.missing_outcome, ("drop", "keep"))
        if len(self.frame):  # That of a scan is only its header.
            terms = {*self.formula.controls, *self.formula.instruments, *self.formula.modifiers}
            _rank.require_room(len(self.frame), len(terms))
        if self.formula.judges:
            refuse_clash({"leave_out": self.scope.get("leave_out")})
        _formula.refuse_reuse(self.formula)
        factors = (factor for _, factor in self.formula.factors())
        object.__setattr__(self, "scope", named_in(factors, self.frame, self.scope))
        refuse_clash(self.scope)

    @property
    def terms(self) -> list[str]:
        """The factors that are code, and so may deal with a column's odd values."""
        return [factor.text for _, factor in self.formula.factors() if factor.is_code]

    def draft(self) -> Any:
        """The design without clusters, or None if it has to wait until they are known."""
        return self.build()

    def build(self, clusters: Any = None, built: Design | None = None) -> Design:
        """The design. One already ``built`` is reused unless the clusters cost it rows."""
        if built and isinstance(clusters, str):
            for term, effect in zip(self.formula.fixed_effects, built.fixed_effects, strict=True):
                if term.factors == (Factor(clusters),) and clusters in self.frame:
                    return replace(built, clusters=(replace(effect.groups, name=clusters),))
        ways = read_clusters(clusters, self.frame)
        if built is not None and any(((way.codes < 0) & built.sample.used).any() for way in ways):
            self._require_unchanged(built)
            built = None
        built = built or self._design(ways)
        groups = tuple(way.groups(built.sample.used) for way in ways)
        warnings = list(built.warnings)
        for way in ways:
            warnings += way.warnings
        for factor in (factor for _, factor in self.formula.factors() if factor.is_code):
            if Code(factor).lags_over_all_rows:
                has_groups = bool(ways or self.formula.fixed_effects)
                warnings += _time.about_lag(factor.text, self.frame, has_groups)
        return replace(built, clusters=groups, warnings=tuple(dict.fromkeys(warnings)))

    def as_series(self, design: Design) -> Design:
        """The design for kernel errors, whose rows must be one series in order of time."""
        found = _time.about_kernel(self.frame, design.sample.used) if design.in_memory else ()
        return replace(design, warnings=(*design.warnings, *found))

    def _design(self, ways: list[Labelling]) -> Design:
        """Evaluate every factor on all rows, settle the sample, then code the parts on it."""
        if not len(self.frame):
            raise InputError("The data have no rows.")
        reading = Reading(self, self.frame)
        sample, partitions = _without_singletons(reading, reading.sample(ways))
        unknown_dropped, recoverable = reading.without_outcome().tolist()
        if sample.dropped:
            reading.relearn(sample.used)
        codings = Codings.learn(self.formula, reading.variables, sample.used)
        n_columns = sum(coding.width(reading.variables) for coding in codings)
        _rank.require_room(int(np.count_nonzero(sample.used)), n_columns)
        design = reading.design(sample, partitions, codings)
        warnings, terms = with_counts(reading.warnings), self.terms
        for suspect in reading.suspects(sample.used):
            warnings += suspect.warnings(terms)
        variables = reading.effect_variables | reading.variables
        for factor, variable in variables.items():
            warnings += _time.about_lag_within(factor.text, variable.units, self.frame)
        _rank.require_solvable_slopes(design)
        if design.weighted:
            warnings += about_counts(design, reading.extras["weight"].name, self.frame)
        design = replace(
            design,
            warnings=tuple(warnings),
            unknown_dropped=unknown_dropped,
            recoverable=recoverable,
        )
        endog = [reading.endog_coding(sample.used)] if self.treatment == "regressors" else []
        return self._finished(design, codings, variables, endog)

    def _finished(
        self,
        design: Design,
        codings: Codings,
        variables: Mapping[Factor, Variable],
        endog: Sequence[Coding] = (),
    ) -> Design:
        """Settle the intercept, and add what new data would be read with."""
        formula, constant = self.formula, {}
        if not formula.intercept:
            constant = _rank.constant_in(design, self.add_intercept or bool(formula.fixed_effects))
        if constant:  # The intercept takes the place of the first column that is part of it.
            multiples = np.array([*constant.values()])
            design = design.with_controls(np.arange(len(multiples)) != multiples.nonzero()[0][0])
        others = {
            factor: variables[factor].learned if factor in variables else {}
            for role, factor in formula.factors()
            if role in ("treatment", "slope", "effect")
        }
        recipe = None
        if self.treatment in ("partial", "regressors"):
            used = codings.controls, codings.modifiers, Coding((), True, {}, others), *endog
            kept = tuple(coding.within(self.scope, self.frame) for coding in used)
            recipe = Recipe(formula, kept, constant)
        coding = codings.controls.within(self.scope, self.frame) if self.predicts else None
        return replace(
            design,
            warnings=(
                *about_scope(self.scope, self.frame),
                *design.warnings,
                *codings.warnings(variables),
            ),
            coding=coding,
            recipe=recipe,
        )

    def _require_unchanged(self, built: Design) -> None:
        """A model holds a view of the caller's data, which may have been edited since."""
        with quietly():
            rebuilt = self._design([])
        for now, then in zip(_arrays(rebuilt), _arrays(built), strict=True):
            if now.shape != then.shape or not np.allclose(now, then, 1e-10, 0, equal_nan=True):
                raise InputError(
                    "Rows without a cluster must be dropped, but the data, the weights or what "
                    "the formula calls have changed since the model was built. Build it again."
                )


def _arrays(design: Design) -> Iterator[np.ndarray]:
    parts = design.outcome, design.controls, design.treatment, design.instruments, design.modifiers
    yield from (part.values for part in parts)
    for effect in design.fixed_effects:
        yield from (effect.groups.codes, effect.slopes)
    yield from (groups.codes for groups in design.judges)
    yield from (design.sample.used, design.normalised_weights, *design.extras.values())


def _without_singletons(reading: Reading, sample: Sample) -> tuple[Sample, list[Groups]]:
    """The final sample, and the groups of each fixed effect in it."""
    rows = sample.used
    partitions = [
        reading.groups(term, rows) for term in reading.formula.fixed_effects if rows.any()
    ]
    if reading.request.drop_singletons and any(map(has_singletons, partitions)):
        alone = rows.copy()
        alone[rows] = singletons([groups.codes for groups in partitions], rows[rows])
        sample = sample.without(alone, "singleton")
        partitions = [groups.take(~alone[rows]) for groups in partitions if sample.used.any()]
    if not sample.used.any():
        raise nothing_left(sample.dropped)
    return sample, partitions


def nothing_left(dropped: Mapping[str, int]) -> InputError:
    """The error for a sample whose rows were all dropped."""
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    return InputError(f"No rows are left to fit the model on. Dropped: {reasons}.")
