defaults:
  - _self_
  - plant: thyroid
  - actuator: burst
  - uncertainty/none
  - uncertainty: full
  - assumed: paper
  - protocol: paper
  - controller: rapid
  - solver: fast
  - device: simulated
  - tracking: mlflow
  - study: run
  - override hydra/help: t4exp
  - override hydra/job_logging: none

# With several inputs or outputs, a key that belongs to one takes a mapping: {LacI: 750, TetR: 300}.
setpoint: 25     # a.u.; or [hour, target] pairs, a formula in the hour t, or the path of a table
horizon_h: 80
seed: 0
population: 1
member: null     # replay this member alone
figures: true    # false; or pdf or svg, beside each PNG
save_states: false
data: null       # a lab's log or a plate reader's export; or for calibrate a PEtab problem
threads: null    # null takes every core that the process may use
code_dirs: []    # folders to import your own classes from

metrics:
  band_pct: 5.0
  settling_hold_pct: 10.0  # to count as settled, stay in the band for this last part of a segment
  from_h: 0.0              # a run is scored from this hour on
  scale: null              # what percentages are of, a.u.; null takes the target's size

constraints:  # Every controller is judged on them, and MPC obeys them.
  ceiling: null        # for the true output, in any form that setpoint takes
  floor: null
  dose_max: null       # the input that reaches the plant, times hours
  dose_period_h: null  # in any period of this length; null is the whole run

safety:  # the supervisor between the controller and the actuator
  enabled: null      # true tries it in a simulation; advice and the live loop always have it
  amplitude: null    # when nothing can be trusted, and on leaving; null takes the one nearest to 0
  blind_max_h: null  # for which the model alone may steer; null suits the plant and the readings
  factor_max: 1.6    # readings that miss the model by more than this factor count as missing
  strict: false      # true ends study=advise with exit status 3 if any advice is not trusted

pair:  # the channels of a controller with one loop, where the plant has more
  input: null
  output: null
  held: null  # the other inputs' amplitudes; null takes the operating point

log:  # settles what the reader of `data` cannot tell; docs/logs.md explains each
  time: null
  amplitude: null
  reading: null
  culture: null
  time_unit: null
  only: null
  ignore: []
  exclude: null
  dilution: null
  medium_change: null
  doses: null
  targets: null
  blanks: []
  channel: null
  where: null
  sheet: null
  rows: null
  start_h: null
  bin_min: null
  sort: false
  zone: null
  day_first: null
  decimal: null

hydra:
  job:
    name: t4exp
  run:
    dir: multirun_outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun_outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    t4exp:
      _target_: t4exp.app.launch.Preflight
