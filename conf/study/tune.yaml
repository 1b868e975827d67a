# @package _global_
population: 64  # members to train on

study:
  _target_: t4exp.studies.tune.Tune

  # Keys of the controller or the actuator, and their ranges, as in
  # '+study.bounds.lock.k_lock=[1e-4,2e-3]' or '+study.bounds.actuator.rest_share=[0.1,0.6]'.
  bounds: {}
  # With no bounds: the controller's top-level positive numbers but `untuned`, within this factor.
  default_range: 10.0
  untuned: [plausible_margin, amplitude_step_max, moves, iterations, ceiling, ceiling_probability,
            recovery_h, recovery_slack, dose_weight, noise_sd_min]

  metric: true_iae
  statistic: mean          # or cvar, the mean of the worst 1 - cvar_quantile of the members
  cvar_quantile: 0.9
  max_overshoot_pct: 10.0  # cap on the same statistic of true overshoot; null for none
  # Any candidate that keeps `constraints` in every training member beats all that do not.

  method: differential_evolution  # or nelder_mead, which tries one candidate at a time
  candidates: 24                  # in each generation
  generations: null               # 20, or 3 for a controller with an estimator
  holdout_members: 200
