"""Internal: linear moments, covariances, resampling and confidence sets."""
