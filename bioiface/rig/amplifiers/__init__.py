"""An amplifier: its scalings, and what each model tells of its front panel."""
