"""Regressions whose response is not normal: Gaussian effects on the link scale, by Laplace's method or by NUTS."""
