"""Internal: a formula's text, cut into roles and terms. It sees no data."""
