"""What integrates a model cell."""
