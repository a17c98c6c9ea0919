"""What follows from a fitted regression: its parameters, residuals, predictions and simulations."""
