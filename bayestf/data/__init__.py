"""From tables to arrays: formulas, drivers, rows and times."""
