"""Formulas: parsing them, evaluating their expressions, and coding their terms as columns."""
