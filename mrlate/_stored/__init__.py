"""The stored format: how everything public is pickled, as plain data."""
