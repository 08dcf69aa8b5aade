"""The covariates' balance between the treated and the untreated, before and after weighting."""

from dataclasses import dataclass

import numpy as np

from mrlate._typing import Floats
from mrlate.data._coding import Columns
from mrlate.linear._matrices import mean
from mrlate.minimum_biased._rows import Observations
from mrlate.minimum_biased._weighting import Windows


@dataclass(frozen=True)
class Balance:
    """Each group's means: a row before weighting, then one for IPW and for each window.

    Attributes
    ----------
    treated, untreated : (2 + windows, covariates) array
        The means.
    spreads : (covariates,) array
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
        values = covariates.values
        means, variances = [], []
        groups = rows.treated, ~rows.treated
        for group, after in zip(groups, windows.group_means(values), strict=True):
            weights = rows.normalised_weights * group
            before = mean(values, weights)
            means.append(np.vstack([before, after]))
            variances.append(mean((values - before) ** 2, weights))
        treated, untreated = means
        return cls(covariates.names, treated, untreated, np.sqrt(np.mean(variances, axis=0)))

    @property
    def difference(self) -> Floats:
        """The standardised differences, (2 + windows, covariates)."""
        return (self.treated - self.untreated) / self.spreads
