"""The codes of the warnings that were stored as bare text, found by their words.

The words are those of the releases that stored them, and are never changed.
"""

from mrlate._warnings import (
    AssumptionWarning,
    InferenceWarning,
    InputWarning,
    OmissionWarning,
    WarningText,
)

_CODES = {
    AssumptionWarning: {
        "Both first stages have the same sign": "same-sign",
        "The first stages are not opposites": "same-sign",
        "separately, as they would two": "two-treatments",
        "rows in one arm of": "coded-arm",
        "The score seems to contain the instrument": "score-contains-instrument",
        "The instrument is a difference in differences": "difference-in-differences",
        "The specification test fails": "specification-test",
        "Being known varies with": "response-varies",
        "differs from the adjusted one": "adjustment-needed",
        "The compliers' mean outcome if": "impossible-mean",
        "The estimate lies outside its own bounds": "outside-bounds",
        "dropped for a missing outcome": "dropped-outcomes",
        "The model's checks could not be run": "checks-not-run",
        "Being checked is predicted by": "checks-not-random",
        "is right in all": "flawless-proxy",
        "identify='moments' cannot be expected to hold": "higher-moments",
        "The data contradict the known rates": "rates-contradicted",
        "The test rejects the known rates": "rates-rejected",
        "The confidence region for the rates is empty": "empty-region",
        "The GMM estimate is out of range": "gmm-out-of-range",
        "One row holds": "dominant-row",
        "The controls and effects use": "many-controls",
        "which is impossible: the outcome's range": "impossible-effect",
        "The controls' interactions with the treatment": "interactions-needed",
        "the excluded variable in the propensity": "bias-amplified",
        "Trimming removes": "heavy-trimming",
        "CF rests on propensities": "cf-extrapolates",
        "subtracts the mean bias over all rows": "published-correction",
        "The budget shares sum to over 100": "budget-amounts",
        "Some budget shares look like fractions": "budget-units",
        "Most of a budget share is zero": "budget-zeros",
        "The Engel curves are nearly flat": "flat-engel-curves",
        "resource share is outside": "share-out-of-range",
    },
    InputWarning: {
        "apart from its other values": "missing-value-code",
        "mixes numbers (": "numbers-and-labels",
        "which was used as a label like any other": "missing-value-label",
        "which were kept apart": "similar-labels",
        "which rounds ids as long as these": "rounded-ids",
        "fails on exact integers": "rounded-integers",
        "whose inputs are present": "undefined-term",
        "gives a treatment to": "filled-gaps",
        "is not a column of the data, so": "outside-variable",
        "is your own function of that name": "shadowed-term",
    },
    InferenceWarning: {
        "The instrument is weak for some values": "weak-interaction",
        "With the controls, the multi-way covariance": "repaired-controls",
        "KV's instrument is weak": "weak-kv-instrument",
        "instrument is weak": "weak-instrument",
        "instrument may be weak": "weak-instrument",
        "The first-stage F cannot be computed": "no-first-stage-f",
        "The weights leave few rows in charge": "few-effective-rows",
        "so the standard errors may be much too small": "few-clusters",
        "confidence set is unbounded": "unbounded-set",
        "Some standard errors are NaN": "no-standard-error",
        "splits the small groups of": "split-groups",
        "draws were degenerate": "degenerate-draws",
        "not positive semi-definite": "repaired-covariance",
        "p-values from the normal distribution are too small": "normal-pvalues",
        "The statistic is the same in every draw": "constant-statistic",
        "A few tiny probabilities dominate": "tiny-probabilities",
        "Much of the error comes from the checks": "few-checks",
        "The checked rows were predicted so well": "few-mistakes",
        "times the unadjusted one": "unequal-variances",
        "One value of the instrument has only": "thin-cell",
        "are kept although they": "huge-weights",
    },
    OmissionWarning: {
        "The GMM estimate does not exist": "no-gmm-estimate",
        "BVN does not exist": "no-bvn",
        "KV does not exist": "no-kv",
        "does not exist: the propensity varies too little": "flat-propensity",
        "holds no treated rows or no untreated ones": "empty-window",
        "cannot be reached": "theta-unreachable",
        "dummies. If they are meant": "unasked-dummies",
        "as collinear with other terms": "collinear",
    },
}


def with_code(stored: str) -> WarningText:
    """A stored warning with its code and category. An unknown one counts as the most severe."""
    if isinstance(stored, WarningText):
        return stored
    for category, codes in _CODES.items():
        for words, code in codes.items():
            if words in stored:
                return WarningText(code, category, stored)
    return WarningText("unlisted", AssumptionWarning, stored)
