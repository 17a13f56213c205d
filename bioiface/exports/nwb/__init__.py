"""A run as a Neurodata Without Borders file."""
