"""Internal: a frame, read into typed, coded and masked columns. Every input rule lives here."""
