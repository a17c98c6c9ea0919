"""Optimising, sampling, resampling and testing. Models in, records out."""
