# The paper's robust adaptive PID. Its scenarios are drawn from `assumed`.
# Its gains and limits for the thyroid are presets of plant/thyroid.yaml.
defaults: [apid, _self_]

_presets_: [fixed_pid, no_band_lock, apid, rapid]

adapt:
  smoothing: 0.9

lock:
  eta_in: 0.10

filter:
  reading_weight: 0.3
  bias_leak: 0.001
  bias_gain: 0.002
  reference_lag_windows: 1.0

risk:
  scenarios: 5        # M, at most 1,000
  cvar_weight: 0.6    # λ
  cvar_quantile: 0.8  # q
  sensor_bias: scales.output_span / 22.5  # added to each scenario's predicted output
