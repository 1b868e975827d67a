sensor:
  bias: scales.output_span / 22.5       # 2 on the thyroid
  noise_sd: scales.output_span / 56.25  # 0.8
