"""A regression's estimates, tests, resamples and predictions."""
