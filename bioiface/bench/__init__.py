"""A whole patching day on one open rig: test pulses, cells, runs, notes and export."""
