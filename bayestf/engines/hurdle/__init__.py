"""Zeros and positive amounts: a regression of presence, composed with one of the amounts."""
