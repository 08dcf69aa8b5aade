import csv
import io
import subprocess
import sys

import maketables
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from mrlate import MRLATE, InputError, MRLATEError, band_sensitivity, coefplot, compare
from tests.examples import one_of_each
from tests.helpers import fit


@pytest.fixture
def models(survey):
    complete = survey.dropna()
    iv = IV2SLS.from_formula("y ~ 1 + x1 + [t ~ z + z2]", complete)
    return {
        "OLS": smf.ols("y ~ x1 + t", complete).fit(),
        "IV": iv.fit(cov_type="clustered", clusters=complete["g"]),
        "MR-LATE": fit("y ~ x1 + [t ~ z] | k", survey, clusters="g"),
    }


def test_three_libraries_side_by_side(survey, models):
    table = compare(models, keep="t", stars=True, labels={"t": "Insured", "y": "Visits"}).as_frame()
    assert table.loc["Insured"].tolist() == [f"{m.params['t']:.3f}***" for m in models.values()]
    assert table.loc["", "IV"] == f"({models['IV'].std_errors['t']:.3f})"
    assert table.loc["Outcome"].tolist() == ["Visits"] * 3
    assert table.loc["Unknown treatment"].tolist() == ["", "", str(survey["t"].isna().sum())]
    assert table.loc["k FE"].tolist() == ["No", "No", "Yes"]
    assert table.loc["Clusters"].tolist() == ["", "60", "g (60)"]
    same = fit("y ~ x1 + [t ~ z + z2]", survey.dropna(), cov_type="clustered", clusters="g")
    assert table.loc["First-stage F", "IV"] == f"{same.first_stage['f_stat'].iloc[0]:.1f}"


def test_intervals_have_the_same_level_in_every_library(models):
    table = compare(list(models.values()), precision="intervals", level=0.8).tidy().xs("t", level=1)
    assert_allclose((table["upper"] - table["estimate"]) / table["std_error"], 1.29, atol=0.01)


def test_panel_and_array_results(survey):
    panel = survey.assign(n=survey.groupby("g").cumcount()).set_index(["g", "n"])
    within = PanelOLS.from_formula("y ~ d + EntityEffects", panel).fit()
    table = compare([within, sm.OLS(survey["y"].values, survey["d"].values).fit()]).as_frame()
    assert table.loc["g FE"].tolist() == ["Yes", "No"]
    assert table.loc["x1", "(2)"]


def test_one_label_puts_two_spellings_in_one_row(survey):
    both = [fit(f"y ~ [{treatment} ~ z]", survey) for treatment in ("t", "t_a + t_b")]
    assert compare(both, labels={"t_a": "t"}).as_frame().loc["t"].nunique() == 1


def test_bands_are_columns(survey):
    bands = band_sensitivity("y ~ [I(d + x2 / 3) ~ z]", survey, cutoff=0.5, bands=[0, 0.1])
    assert compare(bands).as_frame().columns.tolist() == ["Band 0%", "Band 10%"]


def test_names_stay_text(models):
    table = compare({"=1+1 & <b>": models["IV"]}, labels={"t": "a_b 5% $x$"})
    assert r"a\_b 5\% \$x\$" in table.as_latex()
    assert "&amp; &lt;b&gt;" in table.as_html()
    assert next(csv.reader(io.StringIO(table.as_csv())))[1] == "'=1+1 & <b>"


def test_mistakes_are_explained(survey, models):
    for results, options, message in [
        ([], {}, "no results"),
        ([MRLATE.from_formula("y ~ [t ~ z]", survey)], {}, "call fit"),
        (models, {"keep": "x11"}, "Did you mean 'x1'"),
        (models, {"labels": {"x1": "t"}}, "several parameters labelled 't'"),
    ]:
        with pytest.raises(InputError, match=message):
            compare(results, **options)


@pytest.mark.parametrize("name", one_of_each())
def test_all_results_work_in_every_table(name):
    results = one_of_each()[name]
    first = f"{results.params.iloc[0]:.3f}"
    assert first in str(compare(results))
    assert first in summary_col([results], float_format="%.3f").as_text()
    if name != "shares":  # maketables cannot label parameters that have two levels.
        assert first in maketables.ETable([results], coef_fmt="b:.3f \n (se:.3f)").make(type="tex")
    assert results.params.iloc[0] in coefplot(results).lines[-1].get_xdata()


def test_the_coefficient_plot(models):
    given = pyplot.subplots()[1]
    ax = coefplot(models, ax=given)
    assert ax is given
    assert [label.get_text() for label in ax.get_yticklabels()] == list(models)
    assert_allclose(ax.lines[-1].get_xdata(), [model.params["t"] for model in models.values()])
    ends = np.array(ax.collections[0].get_segments())[2, :, 0]
    assert_allclose(ends, models["MR-LATE"].conf_int().loc["t"])
    assert len(coefplot(models, keep=["t", "x1"]).get_legend().get_texts()) == 3


def test_without_matplotlib_a_plot_names_the_extra(models, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MRLATEError, match=r"mrlate\[plot\]"):
        coefplot(models)


def test_importing_mrlate_loads_no_heavy_library():
    code = "import sys, mrlate; print(*{m.split('.')[0] for m in sys.modules})"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "mrlate" in run.stdout.split()
    assert not {"matplotlib", "statsmodels"} & set(run.stdout.split())


def test_marginal_effects_are_shown(survey):
    probit = smf.probit("z ~ x1 + x2", survey).fit(disp=0)
    margins = probit.get_margeff()
    text = str(compare({"Probit": margins}, digits=5))
    for shown in f"{margins.margeff[1]:.5f}", f"({margins.margeff_se[1]:.5f})", "dydx, at overall":
        assert shown in text
    for other in probit.get_margeff(at="all"), probit.t_test("x1 = 0"), probit.get_prediction():
        with pytest.raises(InputError, match="Model Probit is a"):
            compare({"Probit": other})


def test_each_summary_table_exports_as_the_whole_does(survey):
    summary = fit("y ~ x1 + [`=<b>t_%` ~ z]", survey.rename(columns={"t": "=<b>t_%"})).summary
    for table in summary.tables:
        assert table.as_html() in summary.as_html()
        assert table.as_csv() in summary.as_csv()
        assert table.as_latex_tabular(center=False) in summary.as_latex()
        assert "<b>" not in table._repr_html_()
        assert len({len(row) for row in csv.reader(io.StringIO(table.as_csv()))}) == 1
