"""A run as neo, CSV and NWB."""
