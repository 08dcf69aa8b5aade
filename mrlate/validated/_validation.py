"""Which rows were checked, and how they were drawn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrlate._typing import Floats, Mask
from mrlate.data._design import Design
from mrlate.linear._groups import Groups

PROBABILITY, PROXY = "probability", "proxy "  # Their roles among a design's extras.


def proxies(design: Design) -> dict[str, Floats]:
    """Each proxy under its name, with NaN in its gaps."""
    extras = design.extras.items()
    return {role.removeprefix(PROXY): values for role, values in extras if role != PROBABILITY}


@dataclass(frozen=True)
class ValidationSample:
    """The draw of the checked rows.

    Attributes
    ----------
    probability : array
        Each row's probability π of being checked.
    units : Groups
        What may have been checked together: the clusters, or else single rows.
    """

    checked: Mask
    probability: Floats
    units: Groups

    @classmethod
    def of(cls, design: Design) -> "ValidationSample":
        """Read the draw. Of several sets of clusters, take the one in which checks bunch most."""
        checked = ~np.isnan(design.treatment.values[:, 0])
        probability = design.extras.get(PROBABILITY, np.full(design.nobs, checked.mean()))
        ways = design.clusters or (Groups("", np.arange(design.nobs), design.nobs),)
        return cls(
            checked,
            probability,
            max(ways, key=lambda way: _square(way.sums(checked - probability))),
        )

    @property
    def certain(self) -> bool:
        """Whether every row was bound to be checked."""
        return bool((self.probability == 1).all())

    @property
    def inverse(self) -> Floats:
        """1/π for a checked row, and 0 for the others."""
        return self.checked / self.probability

    @property
    def surprise(self) -> Floats:
        """Being checked, less its chance."""
        return self.checked - self.probability

    @cached_property
    def bunching(self) -> float:
        """The correlation of the draws within a unit: 1 if units are checked whole."""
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
        """Each unit's variance of a total, to which a row's draw adds with the given spread."""
        apart, together = self.units.sums(spreads**2), self.units.sums(spreads) ** 2
        return (1 - self.bunching) * apart + self.bunching * together


def among_others(values: Floats, groups: Groups, units: Groups | None) -> Floats:
    """For each row, the total of the values over its group's other units, or else other rows."""
    cells = units and groups.crossed(units)
    own = cells.sums(values)[cells.codes] if cells else values
    return groups.sums(values)[groups.codes] - own


def _square(values: Floats) -> float:
    return float(values @ values)
