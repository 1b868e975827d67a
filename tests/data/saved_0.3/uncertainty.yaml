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
    bias: 1.9339522993981506
    bias_spread: 1.3030206340519395
    noise_sd: 0.9152265473043111
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
  trend_per_h: {}
  steps: {}
  fitted:
    names:
    - a
    - alpha
    - c
    - gamma_ext
    log_covariance:
    - - 8.012868595291871e-05
      - -3.43667901997441e-05
      - -2.8275660877956163e-05
      - -2.1854813554620313e-05
    - - -3.43667901997441e-05
      - 0.0022151390042429208
      - -0.0020243873048818913
      - 0.0012307158888776504
    - - -2.8275660877956163e-05
      - -0.0020243873048818913
      - 0.004369814265085029
      - -0.001519881485356961
    - - -2.1854813554620313e-05
      - 0.0012307158888776504
      - -0.001519881485356961
      - 0.0008550592737514708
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
    bias: 1.9339522993981506
    bias_spread: 1.3030206340519395
    noise_sd: 0.9152265473043111
    noise_cv: 0.0
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 0.0
  trend_per_h: {}
  steps: {}
  fitted:
    names:
    - a
    - alpha
    - c
    - gamma_ext
    log_covariance:
    - - 8.012868595291871e-05
      - -3.43667901997441e-05
      - -2.8275660877956163e-05
      - -2.1854813554620313e-05
    - - -3.43667901997441e-05
      - 0.0022151390042429208
      - -0.0020243873048818913
      - 0.0012307158888776504
    - - -2.8275660877956163e-05
      - -0.0020243873048818913
      - 0.004369814265085029
      - -0.001519881485356961
    - - -2.1854813554620313e-05
      - 0.0012307158888776504
      - -0.001519881485356961
      - 0.0008550592737514708
  fixed: {}
