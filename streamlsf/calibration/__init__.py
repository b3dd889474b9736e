"""Measures which stop level gives which recall under fitted filters."""
