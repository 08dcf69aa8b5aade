"""What a table or a plot shows by default, and how to choose otherwise."""

import io

import docx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlate import ImputedIV, InputError, LinearIV, coefplot, compare, simulate
from tests import designs
from tests.helpers import fit, quiet


@pytest.fixture
def fits():
    return {
        "Sound": fit("y ~ [d ~ z]", designs.trial(1)),
        "Not": quiet(fit, "y ~ [d ~ z]", designs.one_sided(1)),
    }


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_a_fit_that_warned_is_marked_in_every_format(fits, layout):
    table = compare(fits, stars=True, layout=layout)
    assert [cell for cell in table.as_frame().to_numpy().ravel() if "†" in cell] == [
        f"{fits['Not'].params.item():.3f}***†"
    ]
    table.as_docx(word := io.BytesIO())
    texts = [
        table.as_text(),
        table.as_html(),
        table.as_markdown(),
        table.as_csv(),
        table.as_latex(),
    ]
    assert all(
        "check of the" in " ".join(text.split())
        for text in [*texts, docx.Document(word).element.xml]
    )
    assert r"$^{***\dagger}$" in table.as_latex()
    for notes in (False, "", ["Mine.", "Alone."]):
        text = compare(fits, layout=layout, notes=notes).as_text()
        assert not {"†", "check", "parentheses"} & {
            *text.replace("†", " † ").replace(".", " ").split()
        }
    assert text.endswith("Mine. Alone.")
    assert "check" not in compare([fits["Sound"]]).as_text()


def test_it_is_marked_in_a_plot(fits):
    ax = coefplot(fits)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Sound", "Not†"]
    assert "check" in ax.get_title("left")
    assert "check" not in coefplot(fits, reduced_form=True).get_title("left")


def test_statistics_choose_the_rows_and_the_columns(fits):
    wanted = ["First-stage F", "Observations"]
    assert compare(fits, statistics=wanted).as_frame().index.tolist() == [
        "Outcome",
        "d",
        "",
        *wanted,
    ]
    in_rows = compare(fits, layout="rows", statistics=["Reduced form", *wanted]).as_frame()
    assert in_rows.columns.tolist() == ["Reduced form", "d", "First-stage F", "N"]
    assert compare(fits, layout="rows", statistics=[]).as_frame().columns.tolist() == ["d"]
    with pytest.raises(InputError, match="Did you mean 'Observations'"):
        compare(fits, statistics="observation")


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_the_worst_case_is_shown_on_request(layout):
    data = designs.trial(1)
    imputed = ImputedIV.from_formula("y ~ [d ~ z]", data).fit()
    late = fit("y ~ [d ~ z]", data)
    fits = [fit("y ~ [d_true ~ z]", data), late, late.remove_data(), imputed.remove_data()]
    # With one binary instrument, the ends count the unknown as treated in just one arm.
    ends = [
        fit("y ~ [d ~ z]", data.assign(d=data["d"].fillna(arm)), checks=False).params.item()
        for arm in (data["z"], 1 - data["z"])
    ]
    table = compare(fits, layout=layout, statistics="Worst-case bounds", digits=2)
    cells = table.as_frame() if layout == "rows" else table.as_frame().T
    shown = [cell for cell in cells["Worst-case bounds"] if cell]
    assert shown == ["[{:.2f}, {:.2f}]".format(*ends)] * 3
    assert "range of 2SLS" in table.as_markdown()
    assert "bounds" not in compare(fits, layout=layout).as_text()


def test_clusters_that_differ_in_number_go_in_the_note(survey):
    survey["y2"] = survey["y"].mask(survey["g"] < 5)
    table = compare(
        [fit(f"{y} ~ [t ~ z]", survey, clusters="g") for y in ("y", "y2")], layout="rows"
    )
    assert "Clusters: g (55 to 60)." in table.as_frame().attrs["note"]


def test_a_small_coefficient_keeps_two_digits_of_its_error():
    results = fit("I(y / 1000) ~ x + [d ~ z]", designs.trial(1), adjust=True)
    estimate, error = compare([results]).as_frame().iloc[1:3, 0]
    assert float(error.strip("()")) == pytest.approx(results.bse.item(), rel=0.05)
    assert len(estimate) == len(error) - 2
    ends = compare([results], precision="intervals").as_frame().iloc[2, 0].strip("[]").split(",")
    assert_allclose([*map(float, ends)], results.conf_int().iloc[0], rtol=0.02)


def test_many_outcomes_label_their_rows(survey):
    ax = coefplot(
        [fit(f"{y} ~ [t ~ z]", survey) for y in ("y", "x1", "x2")], labels={"y": "Income"}
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Income", "x1", "x2"]
    assert ax.get_xlabel() == "Effect of t"


def test_an_event_study_is_drawn_by_level(survey):
    results = LinearIV.from_formula("y ~ x1 + C(k)", survey).fit()
    ax = coefplot(results, keep="C(k)", vertical=True)
    assert ([label.get_text() for label in ax.get_xticklabels()], ax.get_xlabel()) == (
        ["base", *"123"],
        "k",
    )
    late = quiet(fit, "y ~ x1 + [t ~ C(k)]", survey)
    drawn = coefplot(late, reduced_form=True, vertical=True).lines[-1].get_ydata()
    assert_allclose(drawn, [np.nan, *results.params[1:].drop("x1")])


def test_each_covariate_of_the_compliers_uses_its_own_rows(survey):
    survey["x2"] = survey["x2"].mask(np.arange(len(survey)) % 5 == 0)
    table = fit("y ~ [t ~ z]", survey).compliers(survey[["x2", "age"]])
    on_its_rows = fit("y ~ [t ~ z]", survey.dropna(subset="x2")).compliers(survey[["x2"]])
    assert_allclose(table.iloc[0, :6].astype(float), on_its_rows.iloc[0, :6].astype(float))
    assert table["nobs"].tolist() == [960, 1200]


@pytest.mark.parametrize(
    ("term", "levels", "base"),
    [
        ("C(k)", "base 0 1 2", 0),
        ("C(k, Treatment(0))", "-1 0 1 2", 1),
        ("C(k, Treatment(reference=2))", "-1 0 1 2", 3),
        ("C(k, levels=[0, -1, 1, 2])", "-1 0 1 2", 1),
    ],
)
def test_an_event_study_shows_its_base_period_at_zero(survey, term, levels, base):
    results = LinearIV.from_formula(f"y ~ x1 + {term}", survey.eval("k = k - 1")).fit()
    ax = coefplot(results, keep="k", vertical=True)
    assert [label.get_text() for label in ax.get_xticklabels()] == levels.split()
    at_zero, drawn = ax.lines[-2:]
    assert at_zero.get_xydata().tolist() == [[ax.get_xticks()[base], 0]]
    assert_allclose(drawn.get_xdata(), ax.get_xticks())
    assert_allclose(np.delete(drawn.get_ydata(), base), results.params.drop(["Intercept", "x1"]))


def test_an_event_study_with_a_dose():
    data = simulate.staggered_adoption(seed=1)
    data["dose"] = data.groupby("state")["x"].transform("first")
    term = f"C(year, Treatment({data['year'].min()})):dose"
    results = LinearIV.from_formula(f"y ~ {term} | state + year", data).fit()
    ax = coefplot(results, keep="year", vertical=True)
    assert [*ax.get_xticks()] == sorted(data["year"].unique())
    assert ax.get_xlabel() == "year:dose"


def test_the_bounds_in_a_table_come_with_their_conditions(survey):
    def shown(results):
        return " ".join(compare(results, statistics="Worst-case bounds").as_text().split())

    cases = simulate.judges(2000, courts=8, known=0.9, seed=1)
    judged = quiet(fit, "y ~ [d ~ leave_out(judge)] | court", cases)
    for text in (shown(judged), judged.summary(), judged.bounds(misreporting=False)):
        assert "leave-out instrument is held" in " ".join(str(text).split())
    data = designs.trial(1)
    unbounded = quiet(fit, "y ~ [d ~ z]", data.assign(d=data["d"].where(data.index % 4 == 0)))
    assert "if 'z' raises the chance of treatment" in shown(unbounded)
    assert "not available" in shown(quiet(fit, "y ~ [t ~ z]", survey, interact="x1"))
