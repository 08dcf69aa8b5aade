"""Seeded synthetic data from the papers' designs, and a Monte Carlo runner."""

from mrlate.simulate._judges import judges
from mrlate.simulate._misclassified import misclassified_treatment
from mrlate.simulate._missing import missing_treatment
from mrlate.simulate._monte_carlo import monte_carlo
from mrlate.simulate._nonresponse import nonresponse
from mrlate.simulate._selected import selected_treatment
from mrlate.simulate._sites import sites
from mrlate.simulate._staggered import staggered_adoption
from mrlate.simulate._surveys import linked_surveys
from mrlate.simulate._validated import validated_treatment

__all__ = [
    "judges",
    "linked_surveys",
    "misclassified_treatment",
    "missing_treatment",
    "monte_carlo",
    "nonresponse",
    "selected_treatment",
    "sites",
    "staggered_adoption",
    "validated_treatment",
]
