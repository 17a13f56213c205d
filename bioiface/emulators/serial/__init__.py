"""The serial rig's firmware, compiled for the host."""
