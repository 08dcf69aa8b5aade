"""Internal: MR-LATE, the estimator of Calvi, Lewbel and Tommasi (2022)."""
