"""Run the benchmarks, or those that are named: python -m tests.benchmarks [case ...]."""

import argparse
import warnings

from tests.benchmarks import late

cases = {case.__name__: case for case in late.CASES}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}")
chosen = parser.parse_args().cases or list(cases)
if unknown := set(chosen) - set(cases):
    parser.error(f"unknown: {', '.join(unknown)}")

warnings.simplefilter("ignore")
print("| Work | Peer | mrlate | Peer's cost | Ratio | Target |\n|---|---|---|---|---|---|")
missed = [name for name in chosen if not all([*cases[name]()])]
print(f"\nThe answers agree. Targets missed: {', '.join(missed) or 'none'}.")
