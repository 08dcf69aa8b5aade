"""What ImputedIV's models may use, which is all that is observed; and the groups they cannot fill.

The plain terms are hardly penalised. Products and curves are, since they only guard against a
wrong functional form.
"""

from collections.abc import Iterable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.data._proxies import PREDICTOR
from mrlate.iv._augmented import Subsample, with_gaps_filled
from mrlate.iv._first_stage import FirstStage, are_small
from mrlate.linear._fixed_effects import singletons
from mrlate.linear._groups import Groups
from mrlate.linear._matrices import side_by_side
from mrlate.linear._residualize import Residualizer
from mrlate.linear._ridge import (
    Predictors,
    each_standardised,
    is_graded,
    normal_score,
)

MAIN, MINOR = 0.1, 10.0  # The penalties of columns.
DUMMY, LEVEL = 4.0, 0.02  # Those of a group's dummy, in a logit and in a regression.
_FEW_INSTRUMENTS = 3  # Beyond these, only their combination enters the products.
_FEW_CONTROLS = 10  # Beyond these, their curves and products enter only if a test finds them.
_UNLIKELY = 0.01  # A chance that no row of a group is seen.
_FEWEST_BLANK = 10  # Rows in a group that is dropped. Smaller ones are filled in from the others.
_TELLING = 2  # A z statistic.
_WHOLE = "a whole level of"


class Observed(NamedTuple):
    """What is observed in every row of a design.

    Attributes
    ----------
    names : list of str
        Those of the ``main`` columns, of which the first is ones.
    main, minor, shares : (nobs, any) array
        The plain terms; their products and curves; and those of `with_shares`. All standardised.
    encouraged : (nobs,) array of bool
        Whether the instrument, signed so that it raises the treatment, is above its mean.
    large : list of Groups
        Those that get a dummy each.
    small : list of Groups
        Those with too few rows for that.
    """

    names: list[str]
    main: Floats
    minor: Floats
    shares: Floats
    encouraged: Mask
    large: list[Groups]
    small: list[Groups]

    @classmethod
    def of(
        cls,
        first_stage: FirstStage,
        extras: dict[str, Floats],
        with_outcome: bool,
        as_stored: bool = False,
    ) -> "Observed":
        """``first_stage`` is that of Ta − Tb, on the step's rows, and ``extras`` have gaps.

        ``as_stored`` gives the terms of a model from a release that had no test for products.
        """
        design, stacked = first_stage.design, first_stage.rows.stacked
        z, z_tilde = stacked(first_stage.z), stacked(first_stage.z_tilde)
        combined = z @ first_stage.coefficients
        encouraged = combined[:, 0] > combined.mean()
        terms = dict(zip(first_stage.instruments, z.T, strict=True))
        n_given = len(terms)
        if n_given > _FEW_INSTRUMENTS:
            z, z_tilde = combined, z_tilde @ first_stage.coefficients
        terms |= {f"net instrument {number}": each for number, each in enumerate(z_tilde.T)}
        of_outcome = _of_outcome(first_stage) if with_outcome else {}
        wide = {} if as_stored else categories(design, fewest=_FEW_CONTROLS + 1)
        named = zip(design.controls.names, design.controls.values.T, strict=True)
        is_dense = first_stage.residualizer.kept & ~np.isin(design.controls.terms, [*wide])
        controls = dict(compress(named, is_dense))
        terms |= of_outcome | controls
        extras = {role.removeprefix(PREDICTOR): each for role, each in extras.items()}
        extras = with_gaps_filled(extras) if with_outcome else _predicted_in_gaps(extras, terms)
        terms |= {f"{name} again" if name in terms else name: extras[name] for name in extras}
        if design.weights is not None:
            terms["log weight"] = np.log(design.weights)
        names, main = _standardised_by_name(terms)

        plain = controls if len(controls) > _FEW_CONTROLS and not as_stored else {}
        multiplied = [each for name, each in zip(names, main.T, strict=True) if name not in plain]
        graded = [] if plain else [*controls.values()]
        minor = _minor(z, multiplied[1 + n_given :], of_outcome, graded)

        partitions = [effect.groups for effect in design.fixed_effects]
        large = [*(each for each in partitions if not are_small(each, design)), *wide.values()]
        if not as_stored:
            large = [_by_arm(groups, encouraged, design) for groups in large]
        large += [judges for judges in design.judges if not are_small(judges, design)]
        small = [each for each in (*partitions, *design.judges) if are_small(each, design)]
        return cls(names, main, minor, np.empty((design.nobs, 0)), encouraged, large, small)

    @property
    def predictors(self) -> Predictors:
        """The columns, and the large groups."""
        plain = Predictors((self.main, self.minor), (MAIN, MINOR), self.large, DUMMY)
        return plain.joined(self.shares, MAIN)

    def for_regression(self, design: Design) -> Predictors:
        """The same with a nearly free dummy for every group, small or large, but for the judges.

        Beside its judge's dummy, a row's leave-out instrument would give its own treatment away.
        """
        judges = [*map(id, design.judges)]
        every = [groups for groups in self.large + self.small if id(groups) not in judges]
        return self.predictors._replace(
            groups=[groups for groups in every if not are_small(groups, design)],
            small=[groups for groups in every if are_small(groups, design)],
            dummy_penalty=LEVEL,
        )

    @property
    def features(self) -> dict[str, Floats]:
        """What a learner gets, by name."""
        shares = {f"others seen {number}": each for number, each in enumerate(self.shares.T)}
        return dict(zip(self.names[1:], self.main.T[1:], strict=True)) | shares

    def with_shares(self, shares: Iterable[Floats]) -> "Observed":
        """The same, with some more columns (nobs,) that say how many in a row's group are seen."""
        columns = [self.shares, *each_standardised(shares)]
        return self._replace(shares=side_by_side(columns, len(self.main)))


def _of_outcome(first_stage: FirstStage) -> dict[str, Floats]:
    residualized = first_stage.residualized
    y = first_stage.design.outcome.values[:, 0] - first_stage.data.y_mean
    residual = first_stage.rows.stacked(residualized.combination(residualized.vector(y=1)))
    # Rounded, so that ties stay ties, and a fitted part that is nothing is zero.
    residual, fitted = (np.round(part / y.std(), 9) for part in (residual, y - residual))
    return {"net outcome": residual, "fitted outcome": fitted, "outcome's score": normal_score(y)}


def _predicted_in_gaps(extras: dict[str, Floats], terms: dict[str, Floats]) -> dict[str, Floats]:
    """`with_gaps_filled`, by a regression on the complete columns and not by the mean.

    Those who missed an earlier survey may all miss the last, so that no outcome shows what the
    instrument does where such a predictor is missing.
    """
    filled, gaps = with_gaps_filled(extras), {name: np.isnan(extras[name]) for name in extras}
    complete = [*terms.values(), *(extras[name] for name in extras if not gaps[name].any())]
    for name, rows in gaps.items():
        if rows.any():
            regression = Residualizer.of_arrays(side_by_side(complete, len(rows)), 1.0 * ~rows)
            filled[name] -= rows * regression.residuals(filled[name])[:, 0]
    return filled


def _standardised_by_name(terms: dict[str, Floats]) -> tuple[list[str], Floats]:
    """A column of ones, and those that vary. One is made at a time, which saves memory."""
    names, matrix = ["ones"], np.ones((len(next(iter(terms.values()))), 1 + len(terms)), order="F")
    for name, values in terms.items():
        for column in each_standardised([values]):
            matrix[:, len(names)] = column
            names.append(name)
    return names, matrix[:, : len(names)]


def _minor(
    z: Floats, others: list[Floats], of_outcome: dict[str, Floats], controls: list[Floats]
) -> Floats:
    """The instruments' products with each other and with ``others``, and the curves."""
    instruments = [*each_standardised(z.T)]

    def columns() -> Iterator[Floats]:
        for instrument in instruments:
            yield from (instrument * column for column in instruments + others)
        curved = controls
        if of_outcome:
            residual, _, score = of_outcome.values()
            yield from (residual**2, score**2)
            curved = [residual, *controls]
        for score in map(normal_score, filter(is_graded, curved)):
            yield from (score, score**2)

    return np.fromiter(each_standardised(columns()), (float, len(z))).T


# Groups.


def categories(design: Design, fewest: int = 1) -> dict[str, Groups]:
    """The controls' terms that are so many dummies or more, with at most a single 1 in a row."""
    found, controls = {}, design.controls
    for term in dict.fromkeys(controls.terms):
        dummies = [*compress(controls.values.T, (each == term for each in controls.terms))]
        if len(dummies) < fewest:
            continue
        codes = np.zeros(design.nobs, dtype=np.intp)
        for code, dummy in enumerate(dummies, start=1):
            rows = np.flatnonzero(dummy != 0)
            if (dummy[rows] != 1).any() or codes[rows].any():
                break
            codes[rows] = code
        else:
            found[term] = Groups.from_codes(term, codes)
    return found


def response_of_others(groups: Groups, seen: Mask) -> Floats:
    """The share seen among each row's companions, less the overall share: (nobs,)."""
    companions = np.maximum(groups.among_others(np.ones(len(seen))), 1)
    return groups.among_others(seen - seen.mean()) / companions


def telling_clusters(design: Design, seen: Mask, probability: Floats) -> list[Groups]:
    """The clusters within which being seen goes together, beyond its chance (nobs,).

    Those that go missing whole are left out, since their response predicts only itself.
    """
    found, subsample = [], Subsample.of_rows(seen, probability)
    for clusters in design.clusters:
        is_absorbed = any(each.groups.is_nested_in(clusters) for each in design.fixed_effects)
        is_blank = clusters.sums(1.0 * seen)[clusters.codes] == 0
        is_free = not is_absorbed and is_blank[~seen].mean() < 0.5
        if is_free and subsample.score_within(clusters) > _TELLING:
            found.append(clusters)
    return found


def calibrated(probability: Floats, seen: Mask, clusters: Groups) -> Floats:
    """The chances (nobs,), with each cluster's odds scaled so that its seen rows stand for all.

    Unlike a penalised dummy, that cancels all that m misses of the cluster.
    """
    odds = 1 / np.clip(probability, 1e-6, 1 - 1e-6) - 1
    standing_for, unseen = clusters.sums(seen * odds), clusters.sums(1.0 * ~seen)
    scale = np.divide(unseen, standing_for, out=np.ones(clusters.count), where=standing_for > 0)
    return 1 / (1 + odds * scale[clusters.codes])


def _by_arm(groups: Groups, encouraged: Mask, design: Design) -> Groups:
    """Each group's two sides of the instrument, if those are still large."""
    split = groups.crossed(Groups("arm", encouraged.astype(np.intp), 2))
    return groups if are_small(split, design) else split


def without_blank_groups(design: Design) -> Design:
    """The design less the groups that, beyond chance, have no known treatment or no outcome.

    Nothing identifies their first stage, or their reduced form. The groups are those of the
    absorbed effects, and the levels of the controls that are dummies.
    """
    before = design.nobs + 1
    while design.nobs < before:
        before = design.nobs
        for rows, reason in _blank_groups(design):
            if rows.all():
                raise InputError(f"No rows are left to fit the model on: {reason}.")
            design = design.without(rows, reason)
            if design.drop_singletons and design.fixed_effects:
                codes = [effect.groups.codes for effect in design.fixed_effects]
                design = design.without(singletons(codes, np.ones(design.nobs)), "singleton")
            break
    return design


def _blank_groups(design: Design) -> Iterator[tuple[Mask, str]]:
    """The rows of such groups, with the reason for dropping them."""
    gaps = {"outcome": design.outcome.values, "treatment": design.treatment.values}
    seen_by_role = {role: ~np.isnan(values[:, 0]) for role, values in gaps.items()}
    if all(seen.all() for seen in seen_by_role.values()):
        return
    partitions = [*(effect.groups for effect in design.fixed_effects), *categories(design).values()]
    for role, seen in seen_by_role.items():
        for groups in partitions if seen.any() else ():
            sizes = np.bincount(groups.codes, minlength=groups.count)
            is_blank = groups.sums(1.0 * seen) == 0
            rate = seen.sum() / sizes[~is_blank].sum()
            is_blank &= ((1 - rate) ** sizes < _UNLIKELY) & (sizes >= _FEWEST_BLANK)
            if is_blank.any():
                yield is_blank[groups.codes], f"missing {role}: {_WHOLE} {groups.name}"


def about_blank_groups(design: Design) -> str:
    """What an error should add, since dropping them may be its cause."""
    dropped = [f"{n:,} ({why})" for why, n in design.sample.dropped.items() if _WHOLE in why]
    if not dropped:
        return ""
    return f"That is after dropping rows: {', '.join(dropped)}. If a blank means 0, fill it in."


def for_outcomes(design: Design) -> dict[str, Floats]:
    """The predictors, less those that hardly any row without an outcome has."""
    lacking, extras = np.isnan(design.outcome.values[:, 0]), design.extras.items()
    return {role: values for role, values in extras if np.isnan(values[lacking]).mean() < 0.9}
