"""Noisy curves: their eigenfunctions, and the likelihood of their scores."""
