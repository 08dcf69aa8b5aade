"""Internal: summaries, comparison tables and plots."""
