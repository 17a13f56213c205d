"""Reads patch-clamp recordings: one module a format, behind `reader.read_recording`."""
