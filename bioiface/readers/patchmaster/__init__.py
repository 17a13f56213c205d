"""HEKA Patchmaster's own files, and its exports as text."""
