"""`Fit` and `Draws`, which read any engine's `Posterior`."""
