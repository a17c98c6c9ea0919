"""The covariance of the errors: within periods, between them, and in space."""
