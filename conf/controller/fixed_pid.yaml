# A PID with constant gains. Its laws count time in minutes.
# first_pid is the best of a grid of gains on the nominal plant. The paper's values are presets of
# plant/thyroid.yaml.
_target_: t4exp.control.pid.Pid
_presets_: [fixed_pid]

kp: first_pid.kp
ki: first_pid.ki
kd: first_pid.kd

# Readings beyond the plant's lowest or highest output by this share of that range count as missing.
plausible_margin: 0.5

law:
  derivative_filter: 0.25                   # α_d
  anti_windup: first_pid.anti_windup        # K_b,aw
  integral_max: first_pid.integral_max      # I_max, in the output's units times minutes
  integral_leak: 0.0                        # I_leak
  small_error: scales.output_span / 90      # e_small
  small_error_boost: 1.0                    # factor on ki within small_error
  command_min: first_pid.command_min        # EF_min
  command_max: first_pid.command_max        # EF_max
  command_step_max: first_pid.command_step_max  # ΔEF_max
  amplitude_step_max: scales.amplitude_max  # ΔA_max
  amplitude_smoothing: 0.0                  # λ_A
  first_amplitude_min: scales.typical_amplitude / 2
  first_amplitude_max: null
