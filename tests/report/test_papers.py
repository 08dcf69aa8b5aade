"""A paper's tables: a row for each outcome, captions, Markdown and Word."""

import io
import re
import shutil
import subprocess
import sys

import docx
import maketables
import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose

from mrlate import InputError, MRLATEError, MRLATEWarning, coefplot, compare, datasets, joint
from tests.helpers import fit

NAMES = ["a_b_ *c* 5% $x$ ~y~", "<b>&amp; | [l](u) `c` \\ #1", "=1+1 {^}"]
LONG = "Spending on prescription drugs, in dollars a month, in the first year of the programme"


@pytest.fixture
def fits(survey):
    survey["x2"] = survey["x2"].mask(survey["h"] == 0)
    options = {"weights": "w", "clusters": "g"}
    return {y: fit(f"{y} ~ x1 + [t ~ z] | k", survey, **options) for y in ("y", "x2", "age")}


@pytest.mark.parametrize(
    ("records", "outcome", "weights", "published"),
    [
        ("claims", "spend_0816_0717", "covg_0816_0717", ("10.8", "48.5")),
        ("admin", "gym_0816_0717", None, ("-0.062", "0.733")),
        ("admin", "sickleave_0816_0717", "sickdays_eligible_0816_0717", ("0.186", "0.230")),
        ("survey", "everscreen_0717", None, ("0.039", "0.009")),
    ],
)
def test_the_effects_of_jones_molitor_and_reif(records, outcome, weights, published):
    data, formula = datasets.load_illinois(records), f"{outcome} ~ [hra_c_yr1.fillna(0) ~ treat]"
    results = fit(formula, data, weights=weights, debiased=True, checks=False)
    table = compare(results, layout="rows", digits=len(published[0].split(".")[1])).as_frame()
    assert tuple(table["Reduced form"].str.strip("()")) == published


def test_a_row_for_each_fit(survey, fits):
    table = compare(fits, layout="rows", labels={"t": "LATE", "y": "Visits", "k": "Wave"})
    cells = table.as_frame()
    assert list(cells) == ["Control mean", "Reduced form", "LATE", "Unknown treatment", "N"]
    assert list(cells.index) == ["Visits", "", "x2", "", "age", ""]
    rows = survey.dropna(subset="x2")
    arm, reduced = rows[rows["z"] == 0], smf.wls("x2 ~ x1 + C(k) + z", rows, weights=rows["w"])
    numbers = np.average(arm["x2"], weights=arm["w"]), reduced.fit().params["z"]
    numbers += (fits["x2"].params["t"],)
    assert_allclose(table.tidy().loc["x2", "estimate"], numbers)
    assert cells.loc["x2"].tolist()[:3] == [f"{number:.3f}" for number in numbers]
    assert cells.loc["x2", "N"] == f"{len(rows):,}"
    assert "Fixed effects: Wave. Standard errors: small-sample. Clusters: g (60)." in table.as_csv()
    assert list(compare(list(fits.values()), layout="rows").as_frame().index[::2]) == list(fits)
    assert list(compare([fits["y"]] * 2, layout="rows").as_frame().index[::2]) == ["(1) y", "(2) y"]


def test_rows_of_other_fits(survey, fits):
    others = {"OLS": smf.ols("y ~ t", survey).fit(), "Dose": fit("y ~ [t ~ z2]", survey)}
    cells = compare({"y": fits["y"], **others}, layout="rows").as_frame().iloc[::2]
    assert cells["Control mean"].astype(bool).tolist() == [True, False, False]
    assert cells["Reduced form: z2"].astype(bool).tolist() == [False, False, True]
    assert cells["Standard errors"].tolist() == ["small-sample", "unadjusted", "small-sample"]


@pytest.mark.parametrize(("control", "offer"), [("control", "assigned"), (2, 1)])
def test_an_arm_that_only_sorts_first_is_not_the_control(survey, control, offer):
    def table(arms):
        results = fit("y ~ [t ~ arm]", survey.assign(arm=survey["z"].map(dict(enumerate(arms)))))
        return compare(results, layout="rows").as_frame()

    with pytest.warns(MRLATEWarning, match="may not be the control arm"):
        assert "Control mean" not in table([control, offer])
    expected = survey.loc[survey["z"] == 0, "y"].mean()
    assert table([offer, control]).loc["y", "Control mean"] == f"{expected:.3f}"


def test_adjusted_pvalues_in_both_layouts(fits):
    results = joint(fits, seed=1)
    expected = f"{results.adjusted_pvalues['age']:.3f}"
    assert compare(results).as_frame().loc["Adjusted p-value", "age"] == expected
    assert compare(results, layout="rows").as_frame().loc["age", "Adjusted p-value"] == expected
    assert "Romano" in str(compare(results))


def test_a_frame_is_shown_as_it_is(fits):
    arms = fits["y"].missingness()
    table = compare(arms, labels={0: "No offer"}, keep=["unknown", "share_unknown"], digits=2)
    expected = [str(arms.loc[0, "unknown"]), f"{arms.loc[0, 'share_unknown']:.2f}"]
    assert table.as_frame().loc["No offer"].tolist() == expected
    assert "Treated compliers" in str(compare(fits["y"].compliers()))


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_names_stay_text_in_markdown_and_word(fits, layout, tmp_path):
    table = compare(
        dict(zip(NAMES, fits.values(), strict=True)), layout=layout, caption=NAMES[1], stars=True
    )
    frame = table.as_frame()
    cells = [["", *frame.columns], *([name, *row] for name, *row in frame.itertuples())]
    tokens = MarkdownIt("gfm-like", {"linkify": False}).parse(table.as_markdown())
    _, *inline, _ = (token.children for token in tokens if token.type == "inline")
    assert {part.type for parts in inline for part in parts} == {"text"}
    assert ["".join(part.content for part in parts) for parts in inline] == [*np.ravel(cells)]
    table.as_docx(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    written = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert written == [[re.sub("^-", "−", cell) for cell in row] for row in cells]
    assert document.paragraphs[0].text == NAMES[1]
    assert not document.core_properties.author + document.core_properties.comments
    page = document.sections[0]
    room = page.page_width - page.left_margin - page.right_margin
    assert sum(column.width for column in document.tables[0].columns) <= 1.001 * room
    table.as_docx(document)
    assert len(document.tables) == 2
    assert "<caption>&lt;b&gt;" in table.as_html()


def test_a_caption_makes_a_float(fits):
    text = compare(fits, caption="Use of care, 5%", label="tab:use_1").as_latex()
    assert text.startswith("\\begin{table}")
    assert r"\caption{Use of care, 5\%}\label{tab:use_1}" in text
    for options in {"label": "tab:use"}, {"caption": "Use", "label": r"a}\b"}, {"layout": "row"}:
        with pytest.raises(InputError):
            compare(fits, **options)
    assert r"\scriptsize" in compare([fits["y"]] * 9, caption="Wide").as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="It needs LaTeX.")
def test_latex_compiles_and_fits_the_page(fits, tmp_path):
    named = joint(dict(zip([LONG, *NAMES[:2]], fits.values(), strict=True)), seed=1)
    tables = [
        compare(named, layout="rows", stars=True, caption=NAMES[0], label="tab:a_b"),
        compare(named, layout="rows", precision="intervals"),
        compare(named, caption=f"{NAMES[2]} é ± αβγδεζηθικλμνξπρστυφχψω ΓΔΘΛΞΠΣΦΨΩ ≤≥≠≈ −1"),
        compare(fits["y"].compliers(), labels={"x1": LONG}),
        compare([fits["y"]] * 6, labels={"y": "everscreen_0717"}, precision="intervals"),
    ]
    body = "\n\n".join(table.as_latex() for table in tables)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(head + body + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "paper"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Output written" in run.stdout
    assert not re.findall("Overfull.*", run.stdout)


def test_without_python_docx_the_extra_is_named(fits, monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(MRLATEError, match=r"mrlate\[word\]"):
        compare(fits).as_docx(io.BytesIO())


def test_results_of_pyfixest(survey):
    formula = "y ~ x1 | g + k | d ~ z"
    theirs = pyfixest.feols(formula, survey, vcov={"CRV1": "g"})
    both = {
        "theirs": theirs,
        "ours": fit(formula, survey, cov_type="clustered", clusters="g", controls=True),
    }
    cells = compare(both, precision="intervals", level=0.9, stars=True).as_frame()
    cells = cells.drop(["Unknown treatment", "First-stage F"])
    assert cells["theirs"].equals(cells["ours"])
    assert_allclose(coefplot(both).lines[-1].get_xdata(), theirs.coef()["d"])
    several = compare(pyfixest.feols("y + x2 ~ x1", survey), layout="rows").as_frame()
    assert list(several.index[::2]) == ["y", "x2"]


def test_maketables_shows_absorbed_effects(survey):
    models = [fit("y ~ [t ~ z] | g + k", survey), fit("y ~ [t ~ z] | k", survey).remove_data()]
    table = maketables.ETable([*models, smf.ols("y ~ t", survey).fit()]).df
    assert table.loc[("fe", "g")].tolist() == ["x", "-", "-"]
    assert table.loc[("fe", "k")].tolist() == ["x", "x", "-"]
