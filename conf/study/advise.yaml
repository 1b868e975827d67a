# @package _global_
defaults:
  - override /controller: mpc

study:
  _target_: t4exp.studies.advise.Advise
  forecast_windows: 5
  next_visit_h: null  # the hour of the next visit; null follows `protocol`, or else the log's habit
  plan: hold          # one amplitude until then; or schedule, an amplitude for each window
  fit_first: auto     # fit an unfitted plant that is far from a plate's readings; or true, or false
