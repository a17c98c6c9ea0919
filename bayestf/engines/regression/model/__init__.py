"""The likelihood of a regression with normal errors, and its coefficients' posterior."""
