"""Drivers: their descriptions, their records, and the windows that are cut from those."""
