"""Run folders, recordings, and the formats that other programs read."""
