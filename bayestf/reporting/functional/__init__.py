"""Tables, checks, plots and the report of a functional regression."""
