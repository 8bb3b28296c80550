"""From users' points to checked, resampled curves."""
