"""Model neurons: their parameters and engines."""
