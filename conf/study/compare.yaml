# @package _global_
population: 200

study:
  _target_: t4exp.studies.compare.Compare
  # Choices or YAML files. The one that `controller` names joins them.
  controllers: [mpc, smith, rapid, apid, no_band_lock, fixed_pid, on_off, open_loop]
  setpoints: null    # a list; null takes `setpoint`
  limit_members: 32  # members for which the physical limit is solved

  tune_first: false  # true tunes each controller as study=tune would, on members that are not scored
  tuning:            # the same for each
    members: 32
    candidates: 12   # in each generation
    generations: 14
    max_overshoot_pct: null
