"""MARSS: series that observe hidden, autoregressive states."""
