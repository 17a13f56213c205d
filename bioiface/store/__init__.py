"""The folders that runs and scans are kept in."""
