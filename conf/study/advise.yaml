# @package _global_
defaults:
  - override /controller: mpc

study:
  _target_: t4exp.studies.advise.Advise
  forecast_windows: 5
