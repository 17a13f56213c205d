"""A sweep, and what is measured on it."""
