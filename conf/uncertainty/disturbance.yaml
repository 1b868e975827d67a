disturbance:
  offset_max: 0.01
  amplitude_max: 0.01
