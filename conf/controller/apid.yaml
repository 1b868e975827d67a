# The paper's adaptive PID.
defaults: [no_band_lock, _self_]

lock:
  eta_in: 0.05       # enter within this share of the target
  eta_out: 0.08      # leave beyond this share
  k_lock: 5.0e-4
  eta_basal: 2.0e-4
  floor_share: 0.98  # of the basal amplitude, once the band has been reached
