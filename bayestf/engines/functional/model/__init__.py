"""The likelihood and the graph of a functional regression."""
