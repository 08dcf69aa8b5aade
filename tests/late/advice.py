"""Read a fit's warnings as a user would, and do what they say."""

import re

from mrlate import AssumptionWarning
from tests.helpers import fit, quiet


def kinds(warnings):
    """The codes of the model's checks that warned."""
    return {warning.code for warning in warnings if warning.category is AssumptionWarning}


def follow(formula, data, **options):
    """The first fit, and the one at which the advice ends."""
    first = results = quiet(fit, formula, data, **options)
    for _ in range(4):
        advice = next((note for note in results.warnings if "Refit with interact" in note), None)
        if advice is None:
            break
        options["interact"] = re.search('interact="(.*?)"', advice)[1]
        for term, form in re.findall(r"(\w+) as (bs\(.*?\)|C\(.*?\))", advice):
            formula = re.sub(rf"(?<= ){term}(?= )", form, formula)
        results = quiet(fit, formula, data, **options)
    return first, results
