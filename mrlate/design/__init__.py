"""Internal: from a formula and a frame to checked arrays on one set of rows."""
