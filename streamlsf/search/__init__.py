"""Answering queries: views of a commit, stopping rules, calibration and metadata filters."""
