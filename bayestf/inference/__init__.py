"""Optimising, sampling, resampling and holding out. It knows models only by their protocols."""
