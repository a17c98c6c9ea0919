"""Figures. Each function draws on the empty figure that it is given, and reads in grey."""
