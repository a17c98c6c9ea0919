"""Checks, plots, text and the HTML report."""
