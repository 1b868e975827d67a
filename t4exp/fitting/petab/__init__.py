"""PEtab: the standard format of fitting problems, of Schmiester et al. (2021)."""
