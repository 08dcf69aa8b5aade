"""Internal: what every IV estimator shares, for any number of endogenous regressors."""
