"""Regression on curves that are measured with error: its basis, likelihood and graphs."""
