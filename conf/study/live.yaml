# @package _global_
defaults:
  - override /controller: mpc

study:
  _target_: t4exp.studies.live.Live
  speedup: 1.0        # the plant's seconds in one real second, for emulators
  cultures: null      # their names, or a mapping to their own targets; null takes the first reading's
  timeout_s: null     # real seconds for one call of the device; null is 0.4 windows, and at most 60
  watchdog_min: null  # after which a device that hears nothing goes to the safe amplitude by itself
