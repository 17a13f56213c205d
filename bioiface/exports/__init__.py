"""A run as CSV and NWB."""
