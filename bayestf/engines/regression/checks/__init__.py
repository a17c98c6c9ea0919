"""What is doubtful about a regression, in plain words, each with a remedy."""
