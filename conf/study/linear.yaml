# @package _global_
population: 200  # drawn plants, on which the margins are repeated

study:
  _target_: t4exp.studies.linear.Linear
