"""The benchmark of an index that is being written to."""
