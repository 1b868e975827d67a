setpoint: 20
horizon_h: 12
seed: 0
population: 1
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
  name: rapid
  _target_: t4exp.control.pid.AdaptivePid
  kp: 0.0145
  ki: 6.0418e-05
  kd: 0.0145
  plausible_margin: 0.5
  law:
    derivative_filter: 0.25
    anti_windup: 68.964
    integral_max: 331030.0
    integral_leak: 0.0
    small_error: 0.38314
    small_error_boost: 1.25
    command_min: 0.0
    command_max: 1.0
    command_step_max: 1.0
    amplitude_step_max: 1.6667
    amplitude_smoothing: 0.0
    first_amplitude_min: 0.1897
    first_amplitude_max: null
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
  predict_from: true_state
  cost:
    overshoot_weight: 3.0
    effort_weight: 2.9359e-06
  adapt:
    kp:
      min: 0.0096668
      max: 0.02175
      step_size: 0.2197
      step_max: 0.0008788
      difference_min: 4.394e-06
    ki:
      min: 2.0139e-05
      max: 9.0626e-05
      step_size: 0.065671
      step_max: 6.0418e-07
      difference_min: 1.3134e-08
    kd:
      min: 0.0
      max: 0.02175
      step_size: 12.084
      step_max: 0.024167
      difference_min: 0.0012084
    difference_share: 0.1
    least_norm: 0.044993
    smoothing: 0.9
    flip_kp_factor: 0.6
    flip_integral_factor: 1.0
  lock:
    eta_in: 0.1
    eta_out: 1000.0
    k_lock: 0.0145
    eta_basal: 0.0018125
    floor_share: 0.98
  filter:
    reading_weight: 0.3
    bias_leak: 0.001
    bias_gain: 0.002
    reference_lag_windows: 1.0
  risk:
    scenarios: 5
    cvar_weight: 0.6
    cvar_quantile: 0.8
    sensor_bias: 1.5325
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
