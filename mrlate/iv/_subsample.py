"""The rows whose treatment is known, seen as a draw from all rows with some probabilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrlate._errors import InputError
from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.iv._first_stage import FirstStage
from mrlate.linear._groups import Groups

_MOST_ARMS = 5  # Among more instruments, such as judges, a few may well have no known row.


@dataclass(frozen=True)
class Subsample:
    """The rows whose treatment is known, as a random draw: a validation sample, or respondents.

    Attributes
    ----------
    known : (nobs,) array of bool
        R, the rows that were drawn.
    probability : (nobs,) array
        π, each row's probability of being drawn.
    units : Groups
        What may have been drawn together: the clusters, or else single rows.
    """

    known: Mask
    probability: Floats
    units: Groups

    @classmethod
    def of(cls, design: Design, probability: Floats | None) -> "Subsample":
        """By default π is the share known. The units are the clusters in which draws bunch most."""
        known = ~np.isnan(design.treatment.values[:, 0])
        if probability is None:
            probability = np.full(design.nobs, known.mean())
        ways = design.clusters or (_single_rows(design.nobs),)
        bunching = [_square(way.sums(known - probability)) for way in ways]
        return cls(known, probability, ways[int(np.argmax(bunching))])

    @classmethod
    def of_rows(cls, known: Mask, probability: Floats) -> "Subsample":
        """A draw whose units are single rows."""
        return cls(known, probability, _single_rows(len(known)))

    @property
    def certain(self) -> bool:
        """Whether every row was bound to be drawn."""
        return bool((self.probability == 1).all())

    @property
    def inverse(self) -> Floats:
        """R/π, (nobs,)."""
        return self.known / self.probability

    @property
    def surprise(self) -> Floats:
        """R − π, (nobs,)."""
        return self.known - self.probability

    @cached_property
    def bunching(self) -> float:
        """The correlation of the draws within a unit: 1 if units are drawn whole."""
        units, surprise = self.units, self.surprise
        spare = len(surprise) - units.count
        if not spare or not np.ptp(surprise):
            return 0.0
        means = units.sums(surprise) / np.bincount(units.codes)
        within = _square(surprise - means[units.codes]) / spare
        return float(np.clip(1 - within / surprise.var(), 0, 1))

    @property
    def bunched(self) -> bool:
        """Whether that correlation matters: the less of it will do, the larger the units are."""
        sizes = np.bincount(self.units.codes)
        return bool(self.bunching * max(float(sizes @ sizes / sizes.sum()), 10) > 0.5)

    def by_unit(self, spreads: Floats) -> Floats:
        """Each unit's variance of a total, to which each row's draw adds with its spread."""
        apart, together = self.units.sums(spreads**2), self.units.sums(spreads) ** 2
        return (1 - self.bunching) * apart + self.bunching * together

    def score(self, values: Floats) -> float:
        """The z statistic of Σ values·(R − π), which tests that they do not predict the draw.

        Its variance is the larger of the expected and the observed one, so that neither a rare
        category with no row drawn nor an outlier that was drawn can reject alone.
        """
        terms = values * self.surprise
        spreads = values * np.sqrt(self.probability * (1 - self.probability))
        if not spreads.any():
            return np.nan
        variance = self.by_unit(spreads).sum() * max(1, _square(terms) / _square(spreads))
        return float(terms.sum() / np.sqrt(variance)) if variance > 0 else np.nan

    def score_within(self, groups: Groups) -> float:
        """The z statistic for draws that go together in some groups, across their units."""
        others = groups.among_others(self.surprise, self.units)
        return self.score(others) / np.sqrt(2)  # Each pair of rows counts twice.


def require_known_in_each_arm(first_stage: FirstStage, known: Mask) -> None:
    """Refuse known rows that cannot show how the instruments move the treatment."""
    z = first_stage.rows.stacked(first_stage.z)
    side = first_stage.rows.stacked(first_stage.fitted)[known, 0]
    is_flat = False
    if z.shape[1] <= _MOST_ARMS:
        centred = (z[known] - z[known].mean(axis=0)) / z.std(axis=0)
        is_flat = bool(np.linalg.eigvalsh(centred.T @ centred)[0] < 1e-12 * len(centred))
    if is_flat or side.min() >= 0 or side.max() <= 0:
        raise InputError(about_a_blank_arm(first_stage.design))


def about_a_blank_arm(design: Design) -> str:
    """Why no estimator or bound can use an arm without a known treatment, and what to do."""
    return (
        f"The treatment {design.treatment.names[0]!r} is missing in every row of one arm of "
        f"{design.instruments.terms[0]!r}, so nothing shows how many are treated there. If no one "
        "in that arm could be treated, a blank means 0: fill it in."
    )


def _single_rows(nobs: int) -> Groups:
    return Groups("", np.arange(nobs), nobs)


def _square(values: Floats) -> float:
    return float(values @ values)
