"""The folder that is taken to a Clampex rig: stimulus files, a manifest and a settings sheet."""
