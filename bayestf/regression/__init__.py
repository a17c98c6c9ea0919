"""The regression family: penalized curves and covariates, with correlated Gaussian errors."""
