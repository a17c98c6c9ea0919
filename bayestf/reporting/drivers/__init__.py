"""A driver's curve in any family: its view, and what the report says and shows of it."""
