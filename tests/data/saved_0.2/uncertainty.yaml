uncertainty:
  name: fitted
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
    bias: 1.9904468463671938
    bias_spread: 1.3357508947400767
    noise_sd: 0.9138243102053527
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
  trend_per_h: {}
  steps: {}
  fitted:
    names:
    - alpha
    - gamma_ext
    - a
    - c
    log_covariance:
    - - 0.002278791795341532
      - 0.0012801892764829738
      - -3.392054688745129e-05
      - -0.002177433754173917
    - - 0.0012801892764829738
      - 0.0008927781558081567
      - -2.155317977514549e-05
      - -0.0016332264656831901
    - - -3.392054688745129e-05
      - -2.155317977514549e-05
      - 7.962670005055907e-05
      - -2.91567344061302e-05
    - - -0.002177433754173917
      - -0.0016332264656831901
      - -2.91567344061302e-05
      - 0.004706437308755397
  fixed: {}
assumed:
  name: fitted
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
    bias: 1.9904468463671938
    bias_spread: 1.3357508947400767
    noise_sd: 0.9138243102053527
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 0.0
  trend_per_h: {}
  steps: {}
  fitted:
    names:
    - alpha
    - gamma_ext
    - a
    - c
    log_covariance:
    - - 0.002278791795341532
      - 0.0012801892764829738
      - -3.392054688745129e-05
      - -0.002177433754173917
    - - 0.0012801892764829738
      - 0.0008927781558081567
      - -2.155317977514549e-05
      - -0.0016332264656831901
    - - -3.392054688745129e-05
      - -2.155317977514549e-05
      - 7.962670005055907e-05
      - -2.91567344061302e-05
    - - -0.002177433754173917
      - -0.0016332264656831901
      - -2.91567344061302e-05
      - 0.004706437308755397
  fixed: {}
