"""How numbers are printed."""

import math


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals where they show the value well, and significant digits where they do not."""
    if math.isnan(value):
        return "n/a"
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7:
        return f"{value + 0.0:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}g}" if abs(value) < 1 else f"{value:.{digits + 1}g}"


def decimals(value: float, digits: int = 2) -> str:
    """Fixed decimals, for a statistic that has no units."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.{digits}f}" if abs(value) < 1e7 else f"{value:.3g}"


def rounded(value: float, digits: int) -> str:
    """Fixed decimals, for a paper's table, unless they would show a small value as zero."""
    if math.isnan(value):
        return "n/a"
    return f"{value:.2g}" if value and not round(value, digits) else f"{value + 0.0:.{digits}f}"


def probability(value: float) -> str:
    """A p-value."""
    return decimals(value, 4)


def significance(pvalue: float) -> str:
    """The stars for a p-value."""
    return "*" * sum(pvalue < limit for limit in (0.1, 0.05, 0.01))


def share(count: int, total: int) -> str:
    """A count with its percentage."""
    return f"{count:,} ({count / total:.1%})"


def interval_text(lower: float, upper: float, absent: str = "empty", digits: int = 4) -> str:
    """An interval as it is printed, open at an infinite end."""
    if math.isnan(lower) or math.isnan(upper):
        return absent
    opening, closing = "(" if math.isinf(lower) else "[", ")" if math.isinf(upper) else "]"
    return f"{opening}{number(lower, digits)}, {number(upper, digits)}{closing}"
