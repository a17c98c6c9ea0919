"""The likelihoods, estimates and graphs of each kind of model."""
