"""Internal: what all models and results share, and the stored format."""
