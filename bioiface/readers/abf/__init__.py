"""Axon's binary files."""
