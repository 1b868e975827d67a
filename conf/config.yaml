defaults:
  - _self_
  - plant: thyroid
  - actuator: burst
  - uncertainty/none
  - uncertainty: full
  - assumed: paper
  - controller: rapid
  - solver: fast
  - tracking: mlflow
  - study: run
  - override hydra/help: t4exp
  - override hydra/job_logging: none

setpoint: 25     # a.u., or [hour, target] pairs
horizon_h: 80
seed: 0
population: 1
member: null     # replay this member alone
figures: true
data: null       # a lab log, for calibrate and advise
threads: null    # null takes every core that the process may use
code_dirs: []    # folders to import your own classes from

metrics:
  band_pct: 5.0
  settling_hold_pct: 10.0  # to count as settled, stay in the band for this last part of a segment

hydra:
  job:
    name: t4exp
  run:
    dir: multirun_outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun_outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    t4exp:
      _target_: t4exp.launch.Preflight
