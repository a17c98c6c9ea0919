"""The public calls of `Fit` and `Draws`, by topic: their signatures and their documentation."""
