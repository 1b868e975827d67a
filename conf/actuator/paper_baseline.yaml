# The weak actuator of the paper's fixed-PID baseline, whose last pause is 9.5e-4 minutes.
defaults: [burst, _self_]

t4_us: 57000.0
gap_s: 0.0
min_rest_s: 1200.0
