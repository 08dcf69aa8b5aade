"""Whatever an earlier release pickled opens whole, and its methods give what they gave."""

import io
import lzma
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mrlate._stored._format import FORMAT_VERSION
from tests.stored.readings import reading

FIXTURES = {
    path.name.split(".")[0]: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in sorted((Path(__file__).parents[1] / "fixtures").glob("*.pickle.xz"))
}
CASES = [(fixture, name) for fixture in FIXTURES for name in FIXTURES[fixture]["objects"]]
MENDED = {"[table.as_csv() for table in x.tables]"}  # It was ragged, and is now like the whole's.
WRAPPED = {"x.as_text()", "x.summary.as_text()"}  # Their lines may break in other places.

pytestmark = pytest.mark.filterwarnings("ignore::mrlate.MRLATEWarning")


class _Anything:
    def __new__(cls, *arguments):
        return super().__new__(cls)

    def __setstate__(self, state):
        pass


class _WithoutOurClasses(pickle.Unpickler):
    def find_class(self, module, name):
        return _Anything if module.startswith("mrlate") else super().find_class(module, name)


def opened(fixture, name):
    """A stored object. Format 1 holds objects of pandas', which another pandas may refuse."""
    stored = FIXTURES[fixture]["objects"][name][0]
    if fixture.startswith("format_1") and FIXTURES[fixture]["pandas"] != pd.__version__:
        try:
            _WithoutOurClasses(io.BytesIO(stored)).load()
        except Exception as error:
            pytest.skip(f"Another library cannot open its own part: {error}")
    return pickle.loads(stored)


def is_clustered_joint_test(stored, probe):
    """Format 1's p-values for those were too small."""
    if probe != "x.balance_test().pval" or stored.effective_clusters is None:
        return False
    return stored.balance_test().df > 1


def in_latex(text):
    """Its words and numbers, without the commands that fit it to a page."""
    layout = r"\\(begin|end)\{\w+\}(\[\w+\])?(\{[lc]+\}|\{@\{\}.@\{\}\})?|[\d.]+em\b|\[b\]|\\[a-z]+"
    return re.findall(r"\$-\$|[\w.,*]+", re.sub(layout, " ", text.replace("\\\\", " ")))


def test_the_current_format_has_a_fixture():
    assert f"format_{FORMAT_VERSION}" in FIXTURES


@pytest.mark.parametrize(("fixture", "name"), CASES)
def test_methods_give_what_they_gave(fixture, name):
    stored = opened(fixture, name)
    for probe, (labels, numbers) in FIXTURES[fixture]["objects"][name][1].items():
        if probe in MENDED or is_clustered_joint_test(stored, probe):
            continue
        now = reading(stored, probe)
        if probe == "x.as_latex()":
            assert in_latex(*now[0]) == in_latex(*labels)
            continue
        if probe in WRAPPED:
            assert now[0][0].split() == labels[0].split()
            continue
        assert now[0] == labels, probe
        assert_allclose(now[1], numbers, rtol=1e-7, atol=1e-10, err_msg=probe)
    assert repr(stored)
