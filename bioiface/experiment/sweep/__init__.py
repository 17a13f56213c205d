"""Sweeps: a protocol over scales, seeds, cells and parameters, with spikes and no traces."""
