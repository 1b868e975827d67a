_target_: t4exp.plants.solvers.FastSolver
tolerance: 1.0e-3     # estimated error of T4 in one step, a.u.
in_predictions: true  # APID and RAPID also predict with this solver; if false, with fast
