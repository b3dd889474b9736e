"""Fits the model by which a query stops under fitted filters."""
