"""Regression on curves that are measured with error."""
