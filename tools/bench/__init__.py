"""Benchmarks, each run as `python -m tools.bench.NAME DATA_FOLDER`; docs/benchmarks.md has the method."""
