"""The tables on disk. docs/format.md describes their bytes."""
