"""Internal: arrays only. Sums over blocks of rows, absorption, rank and 2SLS."""
