"""What every layer shares: errors, array types, and reading and writing files."""
