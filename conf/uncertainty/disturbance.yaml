disturbance:
  offset_max: scales.output_span / 45 / scales.disturbance_gain
  amplitude_max: scales.output_span / 45 / scales.disturbance_gain
