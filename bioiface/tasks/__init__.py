"""Tasks as trials, and trials as currents."""
