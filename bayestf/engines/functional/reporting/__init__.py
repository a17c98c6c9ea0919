"""The results of a functional regression as tables, words and figures."""
