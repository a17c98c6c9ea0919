"""The public model and result classes."""
