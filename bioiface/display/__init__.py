"""Shows a run while it goes: in the terminal, or in a window."""
