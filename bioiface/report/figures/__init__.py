"""The report's figures. Each function takes data and returns a matplotlib Figure."""
