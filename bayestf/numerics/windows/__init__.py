"""Curves that are made of windows, or of weights: their priors as arrays, and their compiled samplers."""
