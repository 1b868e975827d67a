_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: What the reading at 0 h is worth to MPC
notes: >-
  A sensor bias and a plant that makes more T4 look alike. MPC tells them apart mainly by the reading
  at time 0, when the medium is known to be empty. The last case is told the bias.
common: [controller=mpc, uncertainty=full, setpoint=25, population=200]
cases:
  used: {label: With the reading at 0 h, set: []}
  unused: {label: Without it, set: [controller.estimator.use_first_reading=false]}
  known:
    label: Bias known
    set: [assumed.sensor.bias=2, assumed.sensor.bias_spread=0]
table: [true_iae, true_time_in_band_pct, true_overshoot_pct]
figures:
  first_reading: {panels: [true_iae, true_time_in_band_pct]}
