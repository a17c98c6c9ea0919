"""A regression as a PyMC model."""
