"""The public objects: an index, a snapshot and a transaction, and the calls that they share."""
