setpoint: 20
horizon_h: 12
seed: 0
population: 8
member: null
figures: false
save_states: false
data: null
threads: null
code_dirs: []
metrics:
  band_pct: 5.0
  settling_hold_pct: 10.0
log:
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
  blanks: []
  channel: null
  sheet: null
  start_h: null
  sort: false
  zone: null
  day_first: null
  decimal: null
plant:
  name: circuit
  _target_: t4exp.plants.equations.file.FilePlant
  input: light
  output: protein
  time_unit: h
  parameters: {}
  initial: {}
  uncertain: null
  output_scale: 1.0
  input_scale: 1.0
  unit: a.u.
  start_amplitude: null
  file: ../circuit.ant
actuator:
  name: hold
  _target_: t4exp.world.actuator.HoldActuator
  window_min: 30
  amplitude_min: 0.0
  amplitude_max: 1
uncertainty:
  name: full
  _target_: t4exp.world.uncertainty.Uncertainty
  parameters:
    basal: 0.08
    top: 0.08
    half: 0.08
    growth: 0.08
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.76627
    amplitude_max: 0.76627
    period_min: 90.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 1.25
    jitter_max_s: 0.5
  sensor:
    bias: 1.5325
    bias_spread: 0.0
    noise_sd: 0.61302
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 15.325
  trend_per_h: {}
  steps: {}
  fitted: null
  fixed: {}
assumed:
  name: paper
  _target_: t4exp.world.uncertainty.Uncertainty
  parameters:
    basal: 0.08
    top: 0.08
    half: 0.08
    growth: 0.08
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.76627
    amplitude_max: 0.76627
    period_min: 90.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 1.25
    jitter_max_s: 0.5
  sensor:
    bias: 0.0
    bias_spread: 2.2988
    noise_sd: 0.61302
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 15.325
  trend_per_h: {}
  steps: {}
  fitted: null
  fixed: {}
protocol:
  name: paper
  _target_: t4exp.world.protocol.LabProtocol
  read_every_h: null
  replicates: 1
  first_replicates: null
  result_delay_h: 0.0
  visit_hours: null
  start_clock_h: 8.0
  blank_every_h: null
controller:
  name: mpc
  estimator:
    members: 48
    use_first_reading: true
    delay_sd: 0.03
    gain_drift_per_root_h: 0.0005
    trend_sd_per_h: 0.0013724
    bias_drift_per_root_h: 0.0
    noise_sd_min: 0.038314
    surprise_sd: 3.5
    recovery_gain_sd: 0.2
    plausible_margin: 0.5
    drift_sd_per_h: 0.15325
    learns_strength: true
    reconsiders: true
  _target_: t4exp.control.mpc.Mpc
  moves: 5
  move_growth: 2.0
  iterations: 4
  settled_change: 0.1
  reweightings: 6
  restart_every: 8
  trusted_spread: 0.3
  useful_factor: 20.0
  planned_scenarios: 16
  shared_slopes: true
  amplitude_step_max: 1.6667
  excess_margin: 0.12
  excess_weight: 1.0
  preview: true
  ceiling: null
  ceiling_probability: 0.95
solver:
  name: fast
  _target_: t4exp.plants.solvers.FastSolver
  tolerance: 0.001
  in_predictions: true
tracking:
  name: none
  _target_: t4exp.output.tracking.NoTracking
study:
  name: run
  _target_: t4exp.studies.run.Run
