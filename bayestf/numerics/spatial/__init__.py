"""Matérn covariances: exact solvers, Vecchia's approximation, and kriging."""
