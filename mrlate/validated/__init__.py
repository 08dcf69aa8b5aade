"""IV for a predicted treatment that is checked on a subsample."""
