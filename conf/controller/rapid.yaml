# The paper's robust adaptive PID. Its scenarios are drawn from `assumed`.
defaults: [apid, _self_]

kp: 1.5e-3
ki: 5.0e-6

law:
  command_step_max: 35.0
  amplitude_step_max: 0.05

adapt:
  smoothing: 0.9

lock:
  eta_in: 0.10
  eta_out: 0.12
  k_lock: 8.0e-4
  eta_basal: 3.0e-4

filter:
  reading_weight: 0.3
  bias_leak: 0.001
  bias_gain: 0.002
  reference_lag_windows: 1.0

risk:
  scenarios: 5        # M, at most 1,000
  cvar_weight: 0.6    # λ
  cvar_quantile: 0.8  # q
  sensor_bias: 2.0    # added to each scenario's predicted output, a.u.
