timing:
  delay_max_s: 5.0
  jitter_max_s: 2.0
