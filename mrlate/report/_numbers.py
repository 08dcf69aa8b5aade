"""How numbers are printed."""

import math


class Rounded(str):
    """A number as it is printed. A table writes its ``exact`` text to CSV."""

    exact: str

    @classmethod
    def of(cls, text: str, *values: float, form: str = "{}") -> "Rounded":
        """The text, with all digits of its values in a form of the same layout."""
        cell = cls(text)
        cell.exact = text if any(map(math.isnan, values)) else form.format(*map(float, values))
        return cell


def number(value: float, error: float = math.nan) -> str:
    """A value down to the second significant digit of its error; with no error, to four digits."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(float(value))
    if not 1e-10 * abs(value) < error < math.inf:  # A smaller one is rounding, as in an exact fit.
        return _to_place(value, _leading(value, 4) - 3) if value else "0"
    # Zeros to the left of the point hold the place, but may not stand for a whole value.
    return _to_place(value, min(_leading(error, 2) - 1, max(_leading(value, 2) - 1, 0)))


def measured(value: float, error: float, form: str = "{}") -> Rounded:
    """`number` as a cell of a table."""
    return Rounded.of(form.format(number(value, error)), value, form=form)


def with_error(value: float, error: float, *ends: float) -> list[Rounded]:
    """The cells of an estimate, its error and any interval, all rounded to one place."""
    # A few wild draws inflate a bootstrap's error, and would round its interval away.
    implied = implied_error(*ends) if ends else math.nan
    least = implied if 0 < implied < error / 2 or math.isnan(error) else error
    interval = (Rounded.of(_end(end, least), end) for end in ends)
    return [measured(value, least), measured(error, error), *interval]


def implied_error(lower: float, upper: float) -> float:
    """About the standard error that would give an interval its width."""
    return (float(upper) - float(lower)) / 4


def _end(value: float, error: float) -> str:
    """An interval's end, which must show on which side of zero it lies."""
    text = number(value, error)
    hidden = not text.strip("0.") and abs(value) > 1e-9 * error
    return _to_place(value, _leading(value, 1)) if hidden else text


def _leading(value: float, digits: int) -> int:
    """The power of ten of a value's first digit, once it is rounded to so many."""
    return int(f"{value:.{digits - 1}e}".split("e")[1])


def _to_place(value: float, power: int) -> str:
    shown = round(float(value), -power) + 0.0
    if power >= -7 and abs(shown) < 1e10:
        return f"{shown:.{max(-power, 0)}f}"
    return f"{shown:.{max(_leading(shown, 12) - power, 0)}e}" if shown else "0"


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


def pvalue_text(value: float) -> str:
    """A p-value."""
    return decimals(value, 4)


def significance(pvalue: float) -> str:
    """The stars for a p-value."""
    return "*" * sum(pvalue < limit for limit in (0.1, 0.05, 0.01))


def share(count: int, total: int) -> str:
    """A count with its percentage."""
    return f"{count:,} ({count / total:.1%})"


def interval_text(
    lower: float, upper: float, absent: str = "empty", error: float | None = None
) -> str:
    """An interval, open at an infinite end, to the digits that an error or its width justifies."""
    if math.isnan(lower) or math.isnan(upper):
        return absent
    error = implied_error(lower, upper) if error is None else error
    return brackets(lower, upper).format(_end(lower, error), _end(upper, error))


def brackets(lower: float, upper: float) -> str:
    """The form that an interval's ends go into."""
    return ("(" if math.isinf(lower) else "[") + "{}, {}" + (")" if math.isinf(upper) else "]")


def decimals_for(estimate: float, error: float, digits: int, small: float) -> int:
    """A table's decimals, or more if an estimate is under ``small``: two digits of its error."""
    if not (abs(estimate) < small and 1e-9 < error < math.inf):
        return digits
    return max(digits, 1 - _leading(error, 2))


def df_text(df: float) -> str:
    """Degrees of freedom, which need not be whole."""
    return f"{df:,.0f}" if df >= 100 else f"{df:.1f}".removesuffix(".0")
