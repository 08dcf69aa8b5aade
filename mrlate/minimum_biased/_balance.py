"""The covariates' balance between the treated and the untreated, before and after weighting."""

from dataclasses import dataclass

import numpy as np

from mrlate._typing import Floats
from mrlate.data._columns import Columns
from mrlate.linear._matrices import mean
from mrlate.minimum_biased._rows import Observations
from mrlate.minimum_biased._weighting import Windows


@dataclass(frozen=True)
class Balance:
    """Each group's means: a row before weighting, then one for IPW and for each window.

    Attributes
    ----------
    spreads : array
        The root of the two groups' average variance, before weighting. One yardstick for all
        windows keeps a change in spread from passing for a change in balance.
    """

    names: tuple[str, ...]
    treated: Floats
    untreated: Floats
    spreads: Floats

    @classmethod
    def of(cls, covariates: Columns, rows: Observations, windows: Windows) -> "Balance":
        """Measure the balance."""
        values, means, variances = covariates.values, [], []
        groups = rows.normalised_weights * rows.treated, rows.normalised_weights * ~rows.treated
        for normalised_weights, after in zip(groups, windows.group_means(values), strict=True):
            before = mean(values, normalised_weights)
            means.append(np.vstack([before, after]))
            variances.append(mean((values - before) ** 2, normalised_weights))
        return cls(covariates.names, means[0], means[1], np.sqrt(np.mean(variances, axis=0)))

    @property
    def difference(self) -> Floats:
        """The standardised differences."""
        return (self.treated - self.untreated) / self.spreads
