"""Software stand-ins for devices, for the real adapters to run against."""
