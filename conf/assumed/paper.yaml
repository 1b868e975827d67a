# What RAPID's scenarios and the estimator assume about the world, whatever `uncertainty` is:
# the paper's ranges, and a sensor bias of unknown sign.
defaults:
  - /uncertainty/none@_here_
  - /uncertainty/full@_here_
  - _self_

sensor:
  bias: 0.0
  bias_spread: scales.output_span / 15
