"""Joint draws of the mean response for any rows, and what is made of them: sums, and changes under a scenario."""
