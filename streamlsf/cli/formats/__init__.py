"""Reads vectors from the files that people have, and writes exports. Private to the command line."""
