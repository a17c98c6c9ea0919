"""The tables of a functional regression, as arrays."""
