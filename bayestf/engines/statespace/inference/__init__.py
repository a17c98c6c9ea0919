"""The estimates, resamples and checks of a state-space model."""
