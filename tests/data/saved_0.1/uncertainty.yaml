uncertainty:
  name: fitted
  _target_: t4exp.model.uncertainty.Uncertainty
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
  actuator:
    gain_error_max: 0.0
  timing:
    delay_max_s: 0.0
    jitter_max_s: 0.0
  sensor:
    bias: 1.870664359741807
    bias_spread: 1.2636923262914042
    noise_sd: 0.9008616014584513
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 20.0
  fitted:
    names:
    - alpha
    - gamma_ext
    - a
    - c
    log_covariance:
    - - 0.002111433349015352
      - 0.0011634398691114656
      - -3.334002036346242e-05
      - -0.0018808292299811286
    - - 0.0011634398691114656
      - 0.0008042982466800731
      - -2.1146606367059845e-05
      - -0.0014084142996463656
    - - -3.334002036346242e-05
      - -2.1146606367059845e-05
      - 7.749958342007585e-05
      - -2.7245090277996017e-05
    - - -0.0018808292299811286
      - -0.0014084142996463656
      - -2.7245090277996017e-05
      - 0.004061058820575923
  fixed: {}
assumed:
  name: fitted
  _target_: t4exp.model.uncertainty.Uncertainty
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
  actuator:
    gain_error_max: 0.0
  timing:
    delay_max_s: 0.0
    jitter_max_s: 0.0
  sensor:
    bias: 1.870664359741807
    bias_spread: 1.2636923262914042
    noise_sd: 0.9008616014584513
    drift_per_h: 0.0
    dropout_probability: 0.0
    outlier_probability: 0.0
    outlier_size: 20.0
  fitted:
    names:
    - alpha
    - gamma_ext
    - a
    - c
    log_covariance:
    - - 0.002111433349015352
      - 0.0011634398691114656
      - -3.334002036346242e-05
      - -0.0018808292299811286
    - - 0.0011634398691114656
      - 0.0008042982466800731
      - -2.1146606367059845e-05
      - -0.0014084142996463656
    - - -3.334002036346242e-05
      - -2.1146606367059845e-05
      - 7.749958342007585e-05
      - -2.7245090277996017e-05
    - - -0.0018808292299811286
      - -0.0014084142996463656
      - -2.7245090277996017e-05
      - 0.004061058820575923
  fixed: {}
