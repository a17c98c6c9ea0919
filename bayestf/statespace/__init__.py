"""MARSS models: their matrices, likelihood and graphs."""
