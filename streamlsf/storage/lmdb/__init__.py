"""LMDB, its files and its locks. No other package imports lmdb."""
