"""Commands that hold the index against the paper's theory."""
