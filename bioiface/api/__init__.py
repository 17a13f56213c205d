"""The calls that join the layers: play, then score and report."""
