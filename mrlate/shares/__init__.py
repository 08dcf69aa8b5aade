"""Internal: resource shares from Engel curves (Calvi, Lewbel and Tommasi 2022, section 7)."""
