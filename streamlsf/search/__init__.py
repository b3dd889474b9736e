"""The search path: from a checked query to its hits."""
