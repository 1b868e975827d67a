setpoint:
- - 0
  - 30
- - 20
  - 20
horizon_h: 40
seed: 3
population: 1
member: null
figures: true
data: null
threads: null
code_dirs: []
metrics:
  band_pct: 5.0
  settling_hold_pct: 10.0
plant:
  name: thyroid
  _target_: t4exp.model.plant.Plant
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
actuator:
  name: burst
  _target_: t4exp.model.actuator.BurstActuator
  window_min: 120.0
  t1_us: 500.0
  t2_us: 100.0
  t3_us: 500.0
  t4_us: 950.0
  pulses_per_burst: 500
  gap_s: 0.5
  min_rest_s: 2879.0
  threshold: 0.0001
  map_slope: 0.2
  amplitude_min: 0.0
  amplitude_max: 0.1
uncertainty:
  name: full
  _target_: t4exp.model.uncertainty.Uncertainty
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
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 5.0
    jitter_max_s: 2.0
  sensor:
    bias: 2.0
    bias_spread: 0.0
    noise_sd: 0.8
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 20.0
  fitted: null
  fixed: {}
assumed:
  name: paper
  _target_: t4exp.model.uncertainty.Uncertainty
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
  actuator:
    gain_error_max: 0.1
  timing:
    delay_max_s: 5.0
    jitter_max_s: 2.0
  sensor:
    bias: 0.0
    bias_spread: 3.0
    noise_sd: 0.8
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 20.0
  fitted: null
  fixed: {}
controller:
  name: mpc
  estimator:
    members: 48
    use_first_reading: true
    delay_sd: 0.04
    gain_drift_per_root_h: 0.0005
    bias_drift_per_root_h: 0.0
    noise_sd_min: 0.05
    surprise_sd: 4.0
    recovery_gain_sd: 0.1
    plausible_margin: 0.5
  _target_: t4exp.control.mpc.Mpc
  moves: 3
  iterations: 2
  amplitude_step_max: 0.05
  excess_margin: 0.12
  excess_weight: 20.0
  preview: true
  ceiling: null
  ceiling_probability: 0.95
solver:
  name: fast
  _target_: t4exp.solvers.fast.FastSolver
  tolerance: 0.001
  in_predictions: true
tracking:
  name: mlflow
  _target_: t4exp.output.tracking.MlflowTracking
  uri: null
  experiment: t4exp
study:
  name: run
  _target_: t4exp.studies.run.Run
