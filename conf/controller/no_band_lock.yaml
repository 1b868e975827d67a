# APID that never locks.
defaults:
  - fixed_pid
  - /estimator@estimator: ensemble
  - _self_

_target_: t4exp.control.pid.AdaptivePid
_presets_: [fixed_pid, no_band_lock]

# The paper predicts from all 16 true states, which no device can measure. Or: estimator
predict_from: true_state

law:
  small_error_boost: 1.25

cost:
  overshoot_weight: 3.0                                                  # β_ov
  effort_weight: (scales.output_span / scales.amplitude_max)^2 / 4.05e+8 # ρ_A

adapt:  # One window's cost always asks for more gain, so the bounds are narrow.
  kp:
    min: first_pid.kp / 1.5
    max: first_pid.kp * 1.5
    step_size: first_pid.kp / 0.066
    step_max: first_pid.kp / 16.5
    difference_min: first_pid.kp / 3300
  ki:
    min: first_pid.ki / 3
    max: first_pid.ki * 1.5
    step_size: first_pid.ki / 9.2e-4
    step_max: first_pid.ki / 100  # Larger steps would jolt the holding amplitude.
    difference_min: first_pid.ki / 4600
  kd:
    min: 0.0
    max: first_pid.kd * 1.5
    step_size: first_pid.kd / 1.2e-3
    step_max: first_pid.kd / 0.6
    difference_min: first_pid.kd / 12
  difference_share: 0.1      # ε, as a share of the gain
  # A gradient that is shorter than this is not normalised. On the thyroid it is the paper's 1.
  least_norm: scales.output_span^3 / scales.amplitude_max / 911250
  smoothing: 0.8             # λ
  flip_kp_factor: 0.6        # γ_flip, when the error changes sign
  flip_integral_factor: 1.0  # The integral carries the holding amplitude; to cut it starts a cycle.
