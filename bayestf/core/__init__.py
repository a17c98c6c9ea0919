"""What every layer shares: errors, limits, priors, the model protocol and plain records."""
