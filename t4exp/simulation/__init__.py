"""The closed loop, populations of it, and their metrics."""
