"""The terms of a linear predictor, with their penalties. Any family can hold them."""
