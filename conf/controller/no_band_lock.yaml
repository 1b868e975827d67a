# APID that never locks.
defaults:
  - fixed_pid
  - /estimator@estimator: ensemble
  - _self_

_target_: t4exp.control.pid.AdaptivePid

kp: 2.0e-3
ki: 5.0e-7
kd: 1.0e-6

# The paper predicts from all 16 true states, which no device can measure. Or: estimator
predict_from: true_state

law:
  small_error_boost: 1.25

cost:
  overshoot_weight: 3.0      # β_ov
  effort_weight: 5.0e-4      # ρ_A

adapt:
  kp: {min: 1.0e-6, max: 0.1, step_size: 5.0e-2, step_max: 2.0e-4, difference_min: 1.0e-6}
  ki: {min: 1.0e-9, max: 0.01, step_size: 5.0e-3, step_max: 2.0e-7, difference_min: 1.0e-9}
  kd: {min: 0.0, max: 0.1, step_size: 1.0e-2, step_max: 2.0e-5, difference_min: 1.0e-6}
  difference_share: 0.1      # ε, as a share of the gain
  least_norm: 1.0            # a gradient that is shorter than this is not normalised
  smoothing: 0.8             # λ
  flip_kp_factor: 0.6        # γ_flip, when the error changes sign
  flip_integral_factor: 0.5
