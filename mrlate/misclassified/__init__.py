"""Internal: the estimator of DiTraglia and García-Jimeno (2017)."""
