members: 48                   # size of the ensemble
use_first_reading: true       # the medium is known to be empty at time 0, so that reading is the bias
delay_sd: 0.03                # of the logarithm of the cells' delay, on top of `assumed`
gain_drift_per_root_h: 5.0e-4 # random walk of the logarithm of the cells' response
trend_sd_per_h: min(0.002, 39 / scales.delay_span_s)  # of a steady change in that logarithm
bias_drift_per_root_h: 0.0    # random walk of the sensor bias, a.u.
noise_sd_min: scales.output_span / 900  # no sensor is trusted more than this
surprise_sd: 3.5              # a lone reading this far from the forecast is ignored
recovery_gain_sd: 0.2         # widening of the response once the reading before confirms such a one
plausible_margin: 0.5         # as for the PID controllers
drift_sd_per_h: scales.output_span / scales.window_min / 7.5  # of the sensor; only blanks show it
