"""The results of a state-space model as tables, words and figures."""
