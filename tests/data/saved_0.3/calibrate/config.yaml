setpoint: 25
horizon_h: 80
seed: 0
population: 1
member: null
figures: false
save_states: false
data: lab_log.csv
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
  name: thyroid
  _target_: t4exp.plants.thyroid.model.Thyroid
  alpha1: 3.308
  K: 1.195
  'n': 2.0
  gamma1: 0.0296
  'N': 10
  a: 0.001
  alpha: 168.7624
  beta: 0.01
  c: 0.25
  kappa: 1.0
  K2: 1000.0
  h: 3.0
  alpha_I: 1.0
  gamma_I: 0.004
  alpha_Tg: 1.0
  gamma_Tg: 0.04
  gamma_int: 0.1504
  omega: 0.15
  gamma_ext: 0.01
  initial_level: 0.0
  start_amplitude: null
  uncertain: null
  output_scale: 1.0
  input_scale: 1.0
  unit: a.u.
actuator:
  name: burst
  _target_: t4exp.world.actuator.BurstActuator
  window_min: 120.0
  t1_us: 500.0
  t2_us: 100.0
  t3_us: 500.0
  t4_us: 950.0
  pulses_per_burst: 500
  gap_s: 0.5
  min_rest_s: 2879.0
  rest_share: null
  threshold: 0.0001
  map_slope: 0.2
  amplitude_min: 0.0
  amplitude_max: 0.1
uncertainty:
  name: full
  _target_: t4exp.world.uncertainty.Uncertainty
  parameters:
    alpha1: 0.08
    K: 0.08
    'n': 0.0
    gamma1: 0.08
    a: 0.0
    alpha: 0.08
    beta: 0.0
    c: 0.0
    kappa: 0.1
    K2: 0.1
    h: 0.0
    alpha_I: 0.0
    gamma_I: 0.08
    alpha_Tg: 0.08
    gamma_Tg: 0.08
    gamma_int: 0.08
    omega: 0.08
    gamma_ext: 0.08
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.01
    amplitude_max: 0.01
    period_min: 360.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 5.0
    jitter_max_s: 2.0
  sensor:
    bias: 2.0
    bias_spread: 0.0
    noise_sd: 0.8
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 20.0
  trend_per_h: {}
  steps: {}
  fitted: null
  fixed: {}
assumed:
  name: paper
  _target_: t4exp.world.uncertainty.Uncertainty
  parameters:
    alpha1: 0.08
    K: 0.08
    'n': 0.0
    gamma1: 0.08
    a: 0.0
    alpha: 0.08
    beta: 0.0
    c: 0.0
    kappa: 0.1
    K2: 0.1
    h: 0.0
    alpha_I: 0.0
    gamma_I: 0.08
    alpha_Tg: 0.08
    gamma_Tg: 0.08
    gamma_int: 0.08
    omega: 0.08
    gamma_ext: 0.08
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.01
    amplitude_max: 0.01
    period_min: 360.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 5.0
    jitter_max_s: 2.0
  sensor:
    bias: 0.0
    bias_spread: 3.0
    noise_sd: 0.8
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 20.0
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
  kp: 0.0015
  ki: 5.0e-06
  kd: 1.0e-06
  plausible_margin: 0.5
  law:
    derivative_filter: 0.25
    anti_windup: 0.35
    integral_max: 2000000.0
    integral_leak: 0.0
    small_error: 0.5
    small_error_boost: 1.25
    command_min: 0.0
    command_max: 100.0
    command_step_max: 35.0
    amplitude_step_max: 0.05
    amplitude_smoothing: 0.0
    first_amplitude_min: 0.01
    first_amplitude_max: null
  estimator:
    members: 48
    use_first_reading: true
    delay_sd: 0.03
    gain_drift_per_root_h: 0.0005
    trend_sd_per_h: 0.002
    bias_drift_per_root_h: 0.0
    noise_sd_min: 0.05
    surprise_sd: 3.5
    recovery_gain_sd: 0.2
    plausible_margin: 0.5
    drift_sd_per_h: 0.05
    learns_strength: true
    reconsiders: true
  predict_from: true_state
  cost:
    overshoot_weight: 3.0
    effort_weight: 0.0005
  adapt:
    kp:
      min: 1.0e-06
      max: 0.1
      step_size: 0.05
      step_max: 0.0002
      difference_min: 1.0e-06
    ki:
      min: 1.0e-09
      max: 0.01
      step_size: 0.005
      step_max: 2.0e-07
      difference_min: 1.0e-09
    kd:
      min: 0.0
      max: 0.1
      step_size: 0.01
      step_max: 2.0e-05
      difference_min: 1.0e-06
    difference_share: 0.1
    least_norm: 1.0
    smoothing: 0.9
    flip_kp_factor: 0.6
    flip_integral_factor: 0.5
  lock:
    eta_in: 0.1
    eta_out: 0.12
    k_lock: 0.0008
    eta_basal: 0.0003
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
    sensor_bias: 2.0
solver:
  name: fast
  _target_: t4exp.plants.solvers.FastSolver
  tolerance: 0.001
  in_predictions: true
tracking:
  name: none
  _target_: t4exp.output.tracking.NoTracking
study:
  name: calibrate
  _target_: t4exp.studies.calibrate.Calibrate
  fit: null
  hold: []
  bounds: {}
  per_culture: []
  starts: null
  start_from: given
  profiles: auto
  export_petab: false
  holdout_share: 0.25
  holdout_cultures: []
  prior_log_sd: 0.15
  prior_bias_sd: 2.0
  prior_noise_sd: 0.8
