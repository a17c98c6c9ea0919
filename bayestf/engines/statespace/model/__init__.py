"""The likelihood and the graph of a state-space model."""
