"""Tables and dates in, aligned arrays out."""
