"""The order of warnings, so that a slight one does not bury a grave one.

A warning is plain text wherever it is made and stored, so it is graded here by its words. One that
is not listed counts as the gravest. ``docs/warnings.md`` has a section for each grade, and the
tests hold every warning that they meet to its place on that page.
"""

from collections.abc import Iterable

_INPUT_IN_DOUBT = (
    "apart from its other values",
    "mixes numbers (",
    "which was used as a label like any other",
    "which were kept apart",
    "which rounds ids as long as these",
    "fails on exact integers",
    "whose inputs are present",
    "gives a treatment to",
    "is not a column of the data",
    "is your own function of that name",
    "summarises a column",
    "recode() did not find",
    "Tied scores stay together",
    "has its lower value",
    "columns were read by position",
    "There are no rows in",
    "count more than once. List each file",
)
_ERRORS_UNRELIABLE = (
    "instrument is weak",
    "instrument may be weak",
    "The first-stage F cannot be computed",
    "so the standard errors may be much too small",
    "confidence set is unbounded",
    "Some standard errors are NaN",
    "splits the small groups of",
    "draws were degenerate",
    "not positive semi-definite",
    "p-values from the normal distribution are too small",
    "The statistic is the same in every draw",
    "A few tiny probabilities dominate",
    "Much of the error comes from the checks",
    "The checked rows were predicted so well",
    "times the unadjusted one",
    "One value of the instrument has only",
    "are kept although they had under",
)
_LEFT_OUT = (
    "does not exist:",
    "so MB does not exist",
    "cannot be reached",
    "cannot be estimated.",
    "The fit does not determine the prediction",
    "dummies. If they are meant",
    "as collinear with other terms",
    "may be too wide for the page",
    "Every pass reads the source again",
)


def grade(warning: str) -> int:
    """0 if the estimate is in doubt, 1 if the input is, 2 if the errors are, and 3 for the rest."""
    grades = enumerate([_INPUT_IN_DOUBT, _ERRORS_UNRELIABLE, _LEFT_OUT], start=1)
    return next((n for n, phrases in grades if any(words in warning for words in phrases)), 0)


def gravest_first(warnings: Iterable[str]) -> tuple[str, ...]:
    """The warnings by their grade. Within one, they keep the order that the estimator gave them."""
    return tuple(sorted(warnings, key=grade))
