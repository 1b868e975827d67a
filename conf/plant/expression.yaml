# Stimulated gene expression. Rates are per hour; docs/plants.md has the equations.
_target_: t4exp.plants.equations.expression.Expression

stages: 3
parameters:
  K: 0.3 * actuator.top_input  # input at half activation
  n: 1.5                 # Hill exponent
  a: 1.5                 # rate of each delay stage
  alpha: 50.0            # production at full activation
  c: 1.0                 # basal production
  dilution: 0.4          # loss of product through growth
  gamma: 0.1             # decay of product
  growth_stop_h: 1.0e+5  # when production and dilution have fallen to half; by default never
  growth_fade_h: 2.0     # how gradually they fall
  initial_level: 1.0     # product at hour 0

output_scale: 1.0
input_scale: 1.0
unit: a.u.
start_amplitude: null
uncertain: null        # the parameters that may differ between cultures; null takes all
parameters_are_known: false

scales:  # The others are measured.
  main_parameters: [alpha, dilution, a, c]
presets: {}
