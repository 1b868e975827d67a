_target_: t4exp.plants.solvers.ReferenceSolver
relative_tolerance: 1.0e-9
absolute_tolerance: 1.0e-12
in_predictions: false  # true makes APID and RAPID predict with it too, which takes minutes
