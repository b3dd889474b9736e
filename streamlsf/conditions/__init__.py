"""The `where` argument: checking a condition, and finding the items that satisfy it."""
