_target_: t4exp.studies.calibrate.Calibrate
holdout_share: 0.25   # the last part of the log, on which predictions are scored
holdout_cultures: []  # or else these, which are left out and predicted whole
prior_log_sd: 0.15    # of each of the thyroid's values; other plants' are free within a factor of 20
# In the paper's a.u.; the fit carries them to the scale of the readings.
prior_bias_sd: 2.0    # around 0
prior_noise_sd: 0.8   # it weighs as much as two readings
