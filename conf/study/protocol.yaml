# @package _global_
defaults:
  - override /controller: mpc

population: 100

study:
  _target_: t4exp.studies.protocol.ProtocolStudy
  windows_min: [scales.window_min, scales.window_min / 2]  # each keeps the actuator's share of rest
  read_every_h:  # those that are multiples of the window; on the thyroid 2, 1, 4 and 8
    [scales.window_min / 60, scales.window_min / 120, scales.window_min / 30, scales.window_min / 15]
  # Each of these is tried alone, with the first of those intervals.
  replicates: [2]
  first_replicates: [4]
  result_delays_h: [scales.window_min / 30]
  blanks_every_h: [scales.window_min / 15]
