"""Studies of the paper's cells alone."""
