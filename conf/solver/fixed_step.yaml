_target_: t4exp.solvers.fixed_step.FixedStepSolver
dt_s: 0.1
in_predictions: true
