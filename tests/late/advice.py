"""Read a fit's warnings as a user would, and do what they say."""

import re

from tests.helpers import fit, quiet

KINDS = {
    "adjust": "Refit with adjust=True.",
    "remedy": "Refit with adjust=True and interact=",
    "trends": "parallel trends",
    "specification": "specification test fails",
    "coded arm": "by rule",
    "regressors": "look like two endogenous regressors",
    "margins": "as they would two endogenous regressors",
    "outcomes": 'missing_outcome="keep"',
    "mean": "outside the outcome's range",
    "bounds": "outside its own bounds",
    "score": "score seems to contain the instrument",
}


def kinds(warnings):
    """Which of the model's checks warned."""
    return {kind for kind, words in KINDS.items() if any(words in note for note in warnings)}


def follow(formula, data, **options):
    """The first fit, and the one at which the advice ends."""
    first = results = quiet(fit, formula, data, **options)
    for _ in range(4):
        advice = next((note for note in results.warnings if "Refit with adjust=True" in note), None)
        if advice is None:
            break
        options["adjust"] = True
        if terms := re.search('interact="(.*?)"', advice):
            options["interact"] = terms[1]
        for term, form in re.findall(r"(\w+) as (bs\(.*?\)|C\(.*?\))", advice):
            formula = re.sub(rf"(?<= ){term}(?= )", form, formula)
        results = quiet(fit, formula, data, **options)
    return first, results
