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
    offset_max: 0.76628
    amplitude_max: 0.76628
    period_min: 90.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 1.25
    jitter_max_s: 0.5
  sensor:
    bias: 1.5326
    bias_spread: 0.0
    noise_sd: 0.61303
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 15.326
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
    offset_max: 0.76628
    amplitude_max: 0.76628
    period_min: 90.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 1.25
    jitter_max_s: 0.5
  sensor:
    bias: 0.0
    bias_spread: 2.2989
    noise_sd: 0.61303
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 15.326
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
controller:
  name: rapid
  _target_: t4exp.control.pid.AdaptivePid
  kp: 0.0061453
  ki: 4.3447e-05
  kd: 0.0061453
  plausible_margin: 0.5
  law:
    derivative_filter: 0.25
    anti_windup: 115.08
    integral_max: 460330.0
    integral_leak: 0.0
    small_error: 0.38314
    small_error_boost: 1.25
    command_min: 0.0
    command_max: 1.0
    command_step_max: 1.0
    amplitude_step_max: 1.0
    amplitude_smoothing: 0.0
    first_amplitude_min: 0.1904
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
  predict_from: true_state
  cost:
    overshoot_weight: 3.0
    effort_weight: 2.936e-06
  adapt:
    kp:
      min: 0.0040969
      max: 0.0092179
      step_size: 0.09311
      step_max: 0.00037244
      difference_min: 1.8622e-06
    ki:
      min: 1.4482e-05
      max: 6.5171e-05
      step_size: 0.047225
      step_max: 4.3447e-07
      difference_min: 9.445e-09
    kd:
      min: 0.0
      max: 0.0092179
      step_size: 5.1211
      step_max: 0.010242
      difference_min: 0.00051211
    difference_share: 0.1
    smoothing: 0.9
    flip_kp_factor: 0.6
    flip_integral_factor: 1.0
  lock:
    eta_in: 0.1
    eta_out: 0.12
    k_lock: 0.0061453
    eta_basal: 0.0013034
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
    sensor_bias: 1.5326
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
