"""Seeded synthetic data from the papers' designs, and a Monte Carlo runner."""

from mrlate.simulate._designs import (
    judges,
    linked_surveys,
    misclassified_treatment,
    missing_treatment,
    nonresponse,
    selected_treatment,
    sites,
    staggered_adoption,
    validated_treatment,
)
from mrlate.simulate._monte_carlo import monte_carlo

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
