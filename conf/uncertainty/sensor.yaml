sensor:
  bias: 2.0
  noise_sd: 0.8
