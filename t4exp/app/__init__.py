"""The command: Hydra, one job from start to end, sweeps and the UI.

A command goes from cli.py to launch.py, which hands it to Hydra. Hydra calls back with each job,
and single.py or sweep.py takes that through pipeline.py to its study.
"""
