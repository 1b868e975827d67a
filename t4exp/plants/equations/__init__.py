"""Plants given as equations, from a file or built in, and their compiled solver."""
