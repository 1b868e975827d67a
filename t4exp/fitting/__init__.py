"""One engine that fits a declared problem, and the two sources of problems: logs and PEtab."""
