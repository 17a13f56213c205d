"""Protocol files, tasks as trials, and trials as currents."""
