"""Events in words and pictures."""
