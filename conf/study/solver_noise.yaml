_target_: t4exp.studies.thyroid.solver_noise.SolverNoise
notes: >-
  The gain update takes differences of a predicted cost. Here SciPy's BDF predicts that cost without
  being told where the bursts are, as the authors' variable-step solver does. It steps over most of
  them, so its result depends on where its steps happen to fall. MATLAB was not run, and these
  tolerances are typical ones: this shows the mechanism, not the size of its effect in the paper.
amplitude: 0.6 * scales.typical_amplitude  # the plant has settled here
span: 0.1         # trial amplitudes lie within this share of it
points: 9
relative_tolerances: [1.0e-3, 1.0e-4]
absolute_tolerance: 1.0e-6
