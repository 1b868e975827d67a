"""python -m t4exp.benchmark: speeds, as ratios to a peer that is timed in the same run."""
