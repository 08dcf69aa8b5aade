"""Redraw the manual's figures by running its examples: ``python -m tests.figures [page ...]``."""

import io
import os
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

import mrlate
from tests import manual

# Large type, because a phone shows the figure at under half of its size.
STYLE = {
    "font.size": 13,
    "figure.figsize": (6.4, 4),
    "figure.constrained_layout.use": True,
    "axes.prop_cycle": pyplot.cycler(color=["#14304f", "#c2571a", "#7b93ad", "#4a8a6a"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "legend.frameon": False,
}


def keep(figure, name, **_):
    """Stand in for ``savefig``: put a small PNG among the manual's figures."""
    if str(name).endswith(".png"):
        drawn = io.BytesIO()
        figure.canvas.print_figure(drawn, format="png", dpi=130, bbox_inches="tight")
        image = Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
        image.save(manual.FIGURES / name, optimize=True)
        print(f"docs/figures/{name}", file=sys.stderr)


def draw(page):
    names = {}
    with (
        pyplot.rc_context(STYLE),
        mock.patch.object(Figure, "savefig", keep),
        warnings.catch_warnings(),
        redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore", mrlate.MRLATEWarning)  # The tests check the warnings.
        for code, _ in manual.examples(page):
            exec(code, names)
    pyplot.close("all")


def main(wanted):
    pages = {page.stem: page for page in manual.PAGES if manual.saved(page)}
    chosen = [Path(name).stem for name in wanted] or list(pages)
    if unknown := set(chosen) - set(pages):
        sys.exit(f"No figures in {', '.join(sorted(unknown))}. These have some: {', '.join(pages)}")
    pyplot.switch_backend("agg")
    manual.FIGURES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:  # For the other files that examples write.
        os.chdir(scratch)
        try:
            for name in chosen:
                draw(pages[name])
        finally:
            os.chdir(manual.ROOT)


if __name__ == "__main__":
    main(sys.argv[1:])
