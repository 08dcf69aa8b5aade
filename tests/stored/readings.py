"""What the methods of a stored object give. A fixture keeps these beside the object."""

import numpy as np
import pandas as pd

import mrlate

NEW_SURVEY = pd.DataFrame(
    {
        "age": [0.28, 0.32, np.nan, 0.35],
        "rural": [0, 1, 1, 0],
        "religion": ["Hindu", "other"] * 2,
        "home": ["town", "village", "village", "town"],
    }
)

NEW_ROWS = pd.DataFrame(
    {"t": [1, 0], "x1": 0.5, "x2": -0.2, "age": [30, 50], "g": 1, "k": 2, "region": "east"}
    | {"d": 1, "z": 1}
)

_RESULTS = [
    "x.tidy()",
    "x.cov",
    "x.df",
    "x.conf_int(0.9)",
    "x.conf_int(method='bc')",
    "x.draws",
    "x.sample",
    "x.dropped",
    "[x.nobs, x.df_resid, x.debiased]",
    "[x.cov_type, str(x.seed), x.model.formula, x.model.endog_names, *x.warnings]",
    "[f'{warning.code} {warning.category.__name__}' for warning in x.warnings]",
    "x.wald_test(np.eye(len(x.params))[:1]).pval",
    "mrlate.compare([x]).tidy()",
    "x.wald_test(np.eye(len(x.params))[-2:]).pval",
]
_MODELS = ["x.fit(cov_type='none').params", "x.fit(cov_type='none').sample"]
_ANALYTIC = [*_MODELS, "x.fit(clusters='g').std_errors", "x.fit().tidy()"]
# The expressions to evaluate for each class. Add to them freely: a fixture names its own.
PROBES = {
    "MRLATEResults": [
        *_RESULTS,
        "x.counts",
        "x.effective_clusters",
        "x.specification_test().pval",
        "x.equations",
        "x.first_stage",
        "x.alternatives().head(4)",
        "x.balance_test().table",
        "x.balance_test().pval",
        "x.anderson_rubin_test(1).stat if len(x.first_stage) == 2 else None",
        "x.anderson_rubin_set().intervals if x.cov_type == 'unadjusted' else None",
        "list(x.bounds())",
        "x.bounds(misreporting=False).lower",
        "x.bounds(misreporting=False).confidence_set.intervals if x.cov_type != 'none' else None",
        "x.sensitivity(p0a=0.05, p1b=0.1)",
        "x.effective_f",
        "x.controls",
        "x.reduced_form",
        "x.rsquared",
        "x.resids",
        "x.predict(data=NEW_ROWS)",
        "[x.wu_hausman().stat, x.sargan.stat]",
        "x.compliers()",
        "x.missingness()",
        "x.attrition().tidy()",
        "mrlate.compare([x], layout='rows').tidy()",
        "mrlate.joint([x, x], seed=1).cov",
    ],
    "MisclassifiedIVResults": [
        *_RESULTS,
        "x.iv",
        "x.reduced_form",
        "x.first_stage",
        "x.second_moments",
        "x.bounds().table",
        "x.conf_int(method='gmm')",
        "x.test_rates(0, 0).stat",
        "x.rate_region().points",
        "x.theta",
        "x.signal()",
    ],
    "MinimumBiasedResults": [
        *_RESULTS,
        "x.windows",
        "x.diagnostics()",
        "x.propensity",
        "x.probit",
        "x.balance()",
        "x.sensitivity(0.2)",
        "x.breakdown()",
    ],
    "ResourceSharesResults": [
        *_RESULTS,
        "x.predict()",
        "x.predict(NEW_SURVEY)",
        "x.flatness_test().table",
    ],
    "ValidatedIVResults": [
        *_RESULTS,
        "x.first_stage",
        "x.error_rates",
        "x.alternatives()",
        "x.checking_test().table",
        "x.anderson_rubin_set().intervals",
        "x.plan_checks()",
        "x.plan_checks(200)",
    ],
    "ImputedIVResults": [
        *_RESULTS,
        "x.first_stage",
        "x.counts",
        "x.alternatives()",
        "x.anderson_rubin_set().intervals",
        "list(x.bounds())",
        "x.sensitivity().tidy()",
        "x.sensitivity(4).tidy()",
        "x.controls",
        "x.compliers()",
        "x.attrition().tidy()",
    ],
    "LinearIVResults": [
        *_RESULTS,
        "x.first_stage",
        "x.rsquared",
        "x.resids",
        "x.sargan.stat",
        "x.fvalue",
        "x.wu_hausman().stat",
        "x.predict(data=NEW_ROWS)",
    ],
    "LinearIV": _ANALYTIC,
    "StackedGMM": ["x.params", "x.moments", "x.jacobian", "x.weight_matrix"],
    "ImputedIV": _ANALYTIC,
    "Attrition": ["x.tidy()", "x.seen", "x.test.pval", "list(x.late)", "x.summary.as_text()"],
    "OddsSensitivity": ["x.tidy()", "x.summary.as_text()"],
    "BootstrapResults": _RESULTS,
    "JointResults": [*_RESULTS, "x.adjusted_pvalues", "mrlate.compare(x, layout='rows').tidy()"],
    "BandSensitivity": ["x.tidy()", "[fit.balance_test().pval for fit in x.results.values()]"],
    "MRLATE": _ANALYTIC,
    "MisclassifiedIV": [*_MODELS, "x.fit(grid_step=0.05, reps=200, seed=1).tidy()"],
    "ValidatedIV": _ANALYTIC,
    "MinimumBiased": [*_MODELS, "x.fit(clusters='g', reps=12, seed=1).std_errors"],
    "ResourceShares": [*_ANALYTIC, "x.fit().predict(NEW_SURVEY)"],
    "Comparison": ["x.as_text()", "x.as_latex()", "x.as_markdown()", "x.tidy()"],
    "Summary": ["x.as_text()", "x.as_html()", "[table.as_text() for table in x.tables]"],
    "HypothesisTest": ["[x.stat, x.pval]", "x.fvalue", "x.table", "[x.name, x.null, x.advice]"],
    "ConfidenceSet": ["x.intervals", "x.level"],
    "Bounds": ["list(x)", "x.table", "x.confidence_set.intervals", "x.assumptions", "x.kind"],
    "RateRegion": ["x.points", "[x.level, x.step, (0.1, 0.1) in x, (0.6, 0.3) in x]"],
    "ModelInfo": ["[x.formula, x.endog_names, *x.exog_names]"],
}


def reading(stored, probe):
    """One probe's answer in built-in types: its labels or text, and its numbers."""
    frames = {"NEW_SURVEY": NEW_SURVEY, "NEW_ROWS": NEW_ROWS}
    value = eval(probe, {"x": stored, "np": np, "mrlate": mrlate, **frames})
    if np.asarray(value).dtype.kind == "U":
        return np.ravel(value).tolist(), []
    labels = [str(label) for axis in getattr(value, "axes", []) for label in axis]
    return labels, np.asarray(value, dtype=float).ravel().tolist()


def readings(stored):
    """The answer to each probe that the object does not refuse."""
    found = {}
    probes = ["[type(x).__name__, *x.args]"] if isinstance(stored, Exception) else None
    for probe in probes or PROBES[type(stored).__name__]:
        try:
            found[probe] = reading(stored, probe)
        except mrlate.InputError:
            continue
    return found
