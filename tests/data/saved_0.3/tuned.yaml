setpoint: 25
horizon_h: 80
seed: 0
code_dirs: []
metrics:
  band_pct: 5.0
  settling_hold_pct: 10.0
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
  name: none
  _target_: t4exp.world.uncertainty.Uncertainty
  parameters:
    alpha1: 0.0
    K: 0.0
    'n': 0.0
    gamma1: 0.0
    a: 0.0
    alpha: 0.0
    beta: 0.0
    c: 0.0
    kappa: 0.0
    K2: 0.0
    h: 0.0
    alpha_I: 0.0
    gamma_I: 0.0
    alpha_Tg: 0.0
    gamma_Tg: 0.0
    gamma_int: 0.0
    omega: 0.0
    gamma_ext: 0.0
  delay:
    factor: 1.0
    spread: 0.0
  disturbance:
    offset_max: 0.0
    amplitude_max: 0.0
    period_min: 360.0
    steps: []
  actuator:
    gain_error_max: 0.0
  timing:
    delay_max_s: 0.0
    jitter_max_s: 0.0
  sensor:
    bias: 0.0
    bias_spread: 0.0
    noise_sd: 0.0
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
  name: fixed_pid_tuned
  _target_: t4exp.control.pid.Pid
  kp: 0.0022693259221742406
  ki: 1.7365353991319676e-05
  kd: 9.412033215887923e-06
  plausible_margin: 0.5
  law:
    derivative_filter: 0.25
    anti_windup: 0.35
    integral_max: 2000000.0
    integral_leak: 0.0
    small_error: 0.5
    small_error_boost: 1.0
    command_min: 0.0
    command_max: 100.0
    command_step_max: 25.0
    amplitude_step_max: 0.03
    amplitude_smoothing: 0.0
    first_amplitude_min: 0.01
    first_amplitude_max: null
solver:
  name: fast
  _target_: t4exp.plants.solvers.FastSolver
  tolerance: 0.001
  in_predictions: true
