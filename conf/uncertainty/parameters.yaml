parameters:
  _presets_: [parameters]
  # Each that may vary: up to ±8%, and less if the output's deviation would pass 7% of its span.
  _others_: min(0.08, 0.07 * sqrt(3) * scales.output_span / scales.parameter_sensitivity)
