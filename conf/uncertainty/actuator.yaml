actuator:
  gain_error_max: 0.10
