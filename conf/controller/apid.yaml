# The paper's adaptive PID. Its values for the thyroid are presets of plant/thyroid.yaml.
defaults: [no_band_lock, _self_]

_presets_: [fixed_pid, no_band_lock, apid]

lock:
  eta_in: 0.05       # enter within this share of the target
  eta_out: 1000.0    # leave beyond this share: never, since the floor lets a growing plant run away
  k_lock: first_pid.k_lock
  eta_basal: first_pid.eta_basal
  floor_share: 0.98  # of the basal amplitude, once the band has been reached
