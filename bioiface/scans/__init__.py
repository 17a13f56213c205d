"""Many model trials: cells, scales and parameters."""
