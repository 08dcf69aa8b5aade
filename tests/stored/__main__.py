"""Write a new fixture: ``python -m tests.stored NAME [PART ...]``."""

import argparse
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from tests.stored.objects import everything
from tests.stored.readings import readings

parser = argparse.ArgumentParser(description="Pickle the examples, with what their methods give.")
parser.add_argument("name", help="the new file is tests/fixtures/NAME.pickle.xz")
parser.add_argument("parts", nargs="*", help="keep only the objects whose names hold one of these")
arguments = parser.parse_args()
warnings.simplefilter("ignore")

chosen = {
    name: each
    for name, each in everything().items()
    if any(part in name for part in arguments.parts or [""])
}
# Each object is pickled by itself, and before its methods are called.
objects = {name: (pickle.dumps(each, 4), readings(each)) for name, each in chosen.items()}
fixture = {"pandas": pd.__version__, "numpy": np.__version__, "objects": objects}
path = Path(__file__).parents[1] / "fixtures" / f"{arguments.name}.pickle.xz"
with path.open("xb") as file:  # An existing fixture is never rewritten.
    file.write(lzma.compress(pickle.dumps(fixture, 4), preset=9))
print(f"{len(objects)} objects, {path.stat().st_size / 1000:.0f} KB")
