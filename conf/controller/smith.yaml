# A filtered Smith predictor, designed on the plant's own linear model. The plant must be stable.
_target_: t4exp.control.smith.Smith
_presets_: [smith]

move_weight: 0.04        # the cost of changing the amplitude, beside that of error; more is gentler
filter_delays: 2.0       # the lag of the filter on the model's mismatch, in delays of the plant
use_first_reading: true  # the level at hour 0 is known, so that reading is the sensor's bias
noise_sd_min: scales.output_span / 100  # no sensor is trusted more, when outliers are judged
plausible_margin: 0.5    # as for the PID controllers
