"""Work that keeps an index fast and small, in steps that are each one commit."""
