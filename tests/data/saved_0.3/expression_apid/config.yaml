setpoint: 25
horizon_h: 80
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
  name: expression
  _target_: t4exp.plants.equations.expression.Expression
  stages: 3
  parameters:
    K: 0.014634
    'n': 1.5
    a: 1.5
    alpha: 50.0
    c: 1.0
    dilution: 0.4
    gamma: 0.1
    growth_stop_h: 100000.0
    growth_fade_h: 2.0
    initial_level: 1.0
  output_scale: 1.0
  input_scale: 1.0
  unit: a.u.
  start_amplitude: null
  uncertain: null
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
    alpha: 0.08
    c: 0.08
    dilution: 0.08
    gamma: 0.08
    initial_level: 0.08
    K: 0.08
    'n': 0.08
    a: 0.08
    growth_stop_h: 0.08
    growth_fade_h: 0.08
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.76976
    amplitude_max: 0.76976
    period_min: 360.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 5.0
    jitter_max_s: 2.0
  sensor:
    bias: 1.5395
    bias_spread: 0.0
    noise_sd: 0.61581
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 15.395
  trend_per_h: {}
  steps: {}
  fitted: null
  fixed: {}
assumed:
  name: paper
  _target_: t4exp.world.uncertainty.Uncertainty
  parameters:
    alpha: 0.08
    c: 0.08
    dilution: 0.08
    gamma: 0.08
    initial_level: 0.08
    K: 0.08
    'n': 0.08
    a: 0.08
    growth_stop_h: 0.08
    growth_fade_h: 0.08
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.76976
    amplitude_max: 0.76976
    period_min: 360.0
    steps: []
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 5.0
    jitter_max_s: 2.0
  sensor:
    bias: 0.0
    bias_spread: 2.3093
    noise_sd: 0.61581
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 15.395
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
  name: apid
  _target_: t4exp.control.pid.AdaptivePid
  kp: 0.0072173
  ki: 6.0144e-05
  kd: 0.028869
  plausible_margin: 0.5
  law:
    derivative_filter: 0.25
    anti_windup: 69.278
    integral_max: 166300.0
    integral_leak: 0.0
    small_error: 0.38488
    small_error_boost: 1.25
    command_min: 0.0
    command_max: 0.5001
    command_step_max: 0.5001
    amplitude_step_max: 0.1
    amplitude_smoothing: 0.0
    first_amplitude_min: 0.01814
    first_amplitude_max: null
  estimator:
    members: 48
    use_first_reading: true
    delay_sd: 0.03
    gain_drift_per_root_h: 0.0005
    trend_sd_per_h: 0.0010535
    bias_drift_per_root_h: 0.0
    noise_sd_min: 0.038488
    surprise_sd: 3.5
    recovery_gain_sd: 0.2
    plausible_margin: 0.5
    drift_sd_per_h: 0.038488
    learns_strength: true
    reconsiders: true
  predict_from: true_state
  cost:
    overshoot_weight: 3.0
    effort_weight: 0.00029627
  adapt:
    kp:
      min: 0.0048115
      max: 0.010826
      step_size: 0.10935
      step_max: 0.00043741
      difference_min: 2.187e-06
    ki:
      min: 2.0048e-05
      max: 9.0216e-05
      step_size: 0.065374
      step_max: 6.0144e-07
      difference_min: 1.3075e-08
    kd:
      min: 0.0
      max: 0.043304
      step_size: 24.058
      step_max: 0.048115
      difference_min: 0.0024058
    difference_share: 0.1
    least_norm: 0.45611
    smoothing: 0.8
    flip_kp_factor: 0.6
    flip_integral_factor: 1.0
  lock:
    eta_in: 0.05
    eta_out: 1000.0
    k_lock: 0.0014435
    eta_basal: 0.0014435
    floor_share: 0.98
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
