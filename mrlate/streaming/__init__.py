"""Internal: data that are read in chunks, under the same input rules as a frame."""
