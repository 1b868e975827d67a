"""The paper's cells, with solvers of their own."""
