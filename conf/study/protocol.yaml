# @package _global_
defaults:
  - override /controller: mpc

population: 100

study:
  _target_: t4exp.studies.protocol.ProtocolStudy
  windows_min: [120.0, 60.0]           # each keeps the actuator's share of rest
  read_every_h: [2.0, 1.0, 4.0, 8.0]   # those that are multiples of the window
  # Each of these is tried alone, with the first of those intervals.
  replicates: [2]
  first_replicates: [4]
  result_delays_h: [4.0]
  blanks_every_h: [8.0]
