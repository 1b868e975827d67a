# The nominal world. The other files of this group are laid over it.
_target_: t4exp.world.uncertainty.Uncertainty

parameters:  # half-width of a uniform factor on each plant value
  {alpha1: 0.0, K: 0.0, n: 0.0, gamma1: 0.0, a: 0.0, alpha: 0.0, beta: 0.0, c: 0.0, kappa: 0.0,
   K2: 0.0, h: 0.0, alpha_I: 0.0, gamma_I: 0.0, alpha_Tg: 0.0, gamma_Tg: 0.0, gamma_int: 0.0,
   omega: 0.0, gamma_ext: 0.0}

delay:  # the cells' true mean delay over the model's: factor · (1 ± spread)
  factor: 1.0
  spread: 0.0

disturbance:  # added to dT4/dt, in a.u./s; on other plants, to the output itself
  offset_max: 0.0
  amplitude_max: 0.0
  period_min: 360.0
  steps: []  # [hour, addition] pairs

actuator:
  gain_error_max: 0.0

timing:
  delay_max_s: 0.0
  jitter_max_s: 0.0

sensor:  # a.u.
  bias: 0.0
  bias_spread: 0.0  # half-width of a uniform spread between members
  noise_sd: 0.0
  noise_cv: 0.0     # further noise, as a share of the level
  drift_per_h: 0.0
  dropout_probability: 0.0
  outlier_probability: 0.0
  outlier_size: 20.0

trend_per_h: {}  # for a plant value, the rate of change of its logarithm
steps: {}        # for a plant value, [hour, factor] pairs

fitted: null  # the joint spread that study=calibrate finds
fixed: {}     # drawn values to pin, named as in members.csv
