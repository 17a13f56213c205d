"""What counts as right, its statistics, and studies of many cells."""
