"""Internal: the estimator of Millimet and Tchernis (2008)."""
