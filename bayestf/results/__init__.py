"""What users get from any model: `Fit`, `Draws`, their tables, plots and report, and the saved file."""
