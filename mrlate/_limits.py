"""The most that may be asked for. More would hang or exhaust memory, and is as a rule a slip.

``docs/input.md`` lists them.
"""

MOST_TERMS = 5000  # In a formula, once its products are expanded; and the columns that those add.
MOST_COLUMNS = 1000  # Of a spline or a polynomial; and of a model that has fewer rows than that.
MOST_SLOPES = 50  # Of one fixed effect.
MOST_CLUSTERINGS = 10  # Each one more doubles the terms of the covariance.
MOST_REPS = 1_000_000
MOST_WORKERS = 1000
MOST_BINS = 200
MOST_DIGITS = 50
MOST_SIMULATED_ROWS = 100_000_000
MOST_CROSSING_LEVELS = 6000  # Under leave_out(): linked judges and effects, less the largest set.
MOST_CROSSING_WORK = 10**10  # Those levels times the rows.
MOST_ROWS_LEFT_OUT = 500  # Of a cluster that is left out whole.
