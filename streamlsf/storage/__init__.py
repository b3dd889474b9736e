"""Everything on disk. Only this package imports lmdb. docs/format.md describes the bytes."""
