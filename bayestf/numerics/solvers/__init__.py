"""Exact ways to work with the errors' covariance V, each suited to one layout of rows."""
