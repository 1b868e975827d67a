"""The command: Hydra, one job from start to end, sweeps and the UI."""
