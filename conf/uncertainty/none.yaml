# The nominal world. The other files of this group are laid over it.
_target_: t4exp.world.uncertainty.Uncertainty

parameters: {}  # for a parameter of the plant, the half-width of a uniform factor on it

delay:  # the cells' true mean delay over the model's: factor · (1 ± spread)
  factor: 1.0
  spread: 0.0

disturbance:  # added to the output itself; on the thyroid, to dT4/dt in a.u./s
  offset_max: 0.0
  amplitude_max: 0.0
  period_min: 3 * scales.window_min
  steps: null  # or [hour, addition] pairs

actuator:
  gain_error_max: 0.0

timing:
  delay_max_s: 0.0
  jitter_max_s: 0.0

sensor:  # in the output's units
  bias: 0.0
  bias_spread: 0.0  # half-width of a uniform spread between members
  noise_sd: 0.0
  noise_cv: 0.0     # further noise, as a share of the level
  drift_per_h: 0.0
  dropout_probability: 0.0
  outlier_probability: 0.0
  outlier_size: scales.output_span / 2.25

fault:  # of the sensor
  kind: null        # zero, frozen, factor or silent
  from_h: 0.0
  spread_h: 0.0     # each member's begins up to this much later
  duration_h: null  # null lasts for good
  factor: 0.5       # on the reading, under kind=factor

trend_per_h: {}  # for a parameter, the rate of change of its logarithm
steps: {}        # for a parameter, [hour, factor] pairs

fitted: null  # the joint spread that study=calibrate finds
blanked: false  # the fit was to readings less their blanks, so its bias is what those left
fixed: {}     # drawn values to pin, named as in members.csv
