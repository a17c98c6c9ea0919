"""Regressions with a link, by Laplace's method."""
