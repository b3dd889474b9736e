"""Commands for developers: data sets, benchmarks and stress runs. Run them from the repository root."""
