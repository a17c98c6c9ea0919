"""A regression's results as tables, words and figures."""
