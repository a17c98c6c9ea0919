"""A driver's curve in any engine: its view, and what the report says and shows of it."""
