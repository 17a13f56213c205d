"""Plays plans on rigs: the runner, calibration, the closed loop and sweeps."""
