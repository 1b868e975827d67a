# Predictive control from readings alone. Its prior is `assumed`.
defaults:
  - /estimator@estimator: ensemble
  - _self_

_target_: t4exp.control.mpc.Mpc
_presets_: [mpc]

moves: 5                   # free amplitudes; the last is held across the cells' delay
move_growth: 2.0           # from the third on, each move lasts this many times the one before
iterations: 4              # Gauss-Newton steps at each sample; more for a plan that is hard to find
settled_change: 0.1        # they end once no move changes by more than this share
reweightings: 6            # of the absolute error, within each step
restart_every: 8           # samples, at which a stable plant's plan starts afresh, to speed advice
trusted_spread: 0.3        # of the target; predictions that spread further count for ever less
useful_factor: 20.0        # times the holding amplitude; a stronger actuator makes steps no coarser
planned_scenarios: 16      # of the ensemble's; null takes all
amplitude_step_max: scales.amplitude_max
excess_margin: 0.12        # output beyond this share above the target is excess
excess_weight: 1 - actuator.has_levels  # and costs this much more; levels cannot avoid it
preview: true              # look ahead in a target that changes
ceiling: null              # another name for constraints.ceiling
ceiling_probability: 0.95  # of keeping to the ceiling, and to the floor, in each window
recovery_h: 720.0          # after a sudden change, for which the culture may yet turn back
recovery_slack: 0.12       # share by which it may then pass the ceiling, if that buys as much
dose_weight: 0.0           # the IAE that one unit of dose is worth
