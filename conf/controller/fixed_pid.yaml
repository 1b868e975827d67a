# A PID with constant gains that work on the normal actuator. Its laws count time in minutes.
_target_: t4exp.control.pid.Pid

kp: 3.3e-3
ki: 4.6e-6
kd: 1.2e-5

# Readings beyond 0 or the cells' supply limit by this share of that limit count as missing.
plausible_margin: 0.5

law:
  derivative_filter: 0.25    # α_d
  anti_windup: 0.35          # K_b,aw
  integral_max: 2.0e+6       # I_max, a.u. min
  integral_leak: 0.0         # I_leak
  small_error: 0.5           # e_small, a.u.
  small_error_boost: 1.0     # factor on ki within small_error
  command_min: 0.0           # EF_min
  command_max: 100.0         # EF_max
  command_step_max: 25.0     # ΔEF_max
  amplitude_step_max: 0.03   # ΔA_max
  amplitude_smoothing: 0.0   # λ_A
  first_amplitude_min: 0.01
  first_amplitude_max: null
