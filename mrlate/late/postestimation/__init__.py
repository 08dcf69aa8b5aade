"""What MR-LATE's results compute on demand: other estimates, bounds, sets and tables."""
