"""The mathematics of the complex-valued network."""
