"""From a table of responses and its drivers to a `Panel` of aligned arrays."""
