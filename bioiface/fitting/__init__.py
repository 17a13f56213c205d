"""Fits a model cell to a recording."""
