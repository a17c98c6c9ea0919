"""Dates of events: a regression of the daily hazard, with results in days."""
