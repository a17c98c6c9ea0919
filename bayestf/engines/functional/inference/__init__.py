"""The estimates, resamples and checks of a functional regression."""
