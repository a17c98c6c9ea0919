"""Tables, checks, plots and the report of a state-space model."""
