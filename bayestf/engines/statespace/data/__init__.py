"""The tables of a state-space model, as arrays."""
