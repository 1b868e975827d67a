_target_: t4exp.studies.calibrate.Calibrate
holdout_share: 0.25  # the last part of the log, on which predictions are scored
prior_log_sd: 0.15   # of each plant value around nominal; 0.15 is about 15%
prior_bias_sd: 2.0   # a.u., around 0
prior_noise_sd: 0.8  # a.u.; it weighs as much as two readings
