"""The round trip through Clampex: stimulus files out, verified recordings back in."""
