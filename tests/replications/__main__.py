"""Run the replications, or those that are named: python -m tests.replications [case ...]."""

from tests.helpers import chosen_cases
from tests.replications import (
    adjusted,
    attrition,
    checks,
    clusters,
    imputed,
    judges,
    late,
    minimum_biased,
    misclassified,
    papers,
    shares,
    validated,
)

for case in chosen_cases(
    __doc__,
    late.CASES,
    adjusted.CASES,
    checks.CASES,
    imputed.CASES,
    attrition.CASES,
    judges.CASES,
    clusters.CASES,
    papers.CASES,
    misclassified.CASES,
    minimum_biased.CASES,
    shares.CASES,
    validated.CASES,
):
    case()
