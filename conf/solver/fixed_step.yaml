_target_: t4exp.plants.solvers.FixedStepSolver
dt_s: 0.1
in_predictions: true
