"""The write path: from a checked batch to the values of one commit."""
