"""Marginal likelihoods of a penalized regression, with their gradients."""
