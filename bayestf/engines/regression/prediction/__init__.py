"""Any rows' linear predictor, and all that follows from it: intervals, joint draws, sums and scenarios."""
