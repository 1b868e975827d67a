timing:
  delay_max_s: min(5, scales.window_min / 24)
  jitter_max_s: min(2, scales.window_min / 60)
