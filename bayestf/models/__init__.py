"""The public model classes, which check what users give and hand it to an engine."""
