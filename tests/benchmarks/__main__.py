"""Run the benchmarks, or those that are named: python -m tests.benchmarks [case ...]."""

from tests.benchmarks import (
    absorbing,
    features,
    imputed,
    judges,
    late,
    minimum_biased,
    misclassified,
    scan,
    shares,
    sweep,
)
from tests.helpers import chosen_cases

cases = chosen_cases(
    __doc__,
    absorbing.CASES,
    late.CASES,
    imputed.CASES,
    judges.CASES,
    misclassified.CASES,
    minimum_biased.CASES,
    shares.CASES,
    features.CASES,
    sweep.CASES,
    scan.CASES,
)
print("| Work | Peer | mrlate | Peer's cost | Ratio | Target |\n|---|---|---|---|---|---|")
missed = [case.__name__ for case in cases if not all([*case()])]
print(f"\nThe answers agree. Targets missed: {', '.join(missed) or 'none'}.")
