"""The one way to the cell, and an adapter for each kind of rig."""
