_target_: t4exp.studies.calibrate.Calibrate

# Which parameters move. A state's name stands for its initial value. docs/fitting.md has the defaults.
fit: null             # a list; null chooses them
hold: []              # these stay as they are
bounds: {}            # as in '+study.bounds.decay=[0.01,10]'
per_culture: []       # each culture has these for itself

starts: null          # how many to try; null goes by the problem's size, and 0 only scores
start_from: given     # the given values are one start; bounds draws all; or a fit's parameters.csv
profiles: auto        # where the linear intervals fail; or all, or none
export_petab: false   # also write the fit of a log as petab/problem.yaml

stages:                   # of a log's fit; false switches one off
  outliers: true          # leaves out lone readings that are far from the fit
  added_parameters: true  # frees the held values that the readings call for
  spread: true            # finds how the cultures differ

holdout_share: 0.25   # the last part of the log, on which predictions are scored
holdout_cultures: []  # or else these, or PEtab's conditions, which are left out and predicted whole
prior_log_sd: 0.15    # of each parameter, if plant.parameters_are_known; else it is far wider
prior_output_span: 45.0  # The next two are for such a span, and are carried to that of the readings.
prior_bias_sd: 2.0    # around 0, where the bias is fitted from the start
prior_noise_sd: 0.8   # it weighs as much as two readings
