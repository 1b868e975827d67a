_target_: t4exp.studies.cases.Cases
title: RAPID under all five classes
notes: >-
  The paper shows one drawn plant, and so does the figure; the claims are judged on a population.
  RAPID's bias estimate integrates the tracking error, which holds no information on the bias.
common: [controller=rapid, uncertainty=full, setpoint=25, population=200]
cases:
  one: {label: One plant, set: [population=1]}
  many: {label: Population, set: []}
  unbiased: {label: Population with no sensor bias, set: [uncertainty.sensor.bias=0]}
table: [iae, true_iae, late_measured_mean, late_true_mean, time_in_band_pct, true_time_in_band_pct]
figures:
  rapid: {panels: [run], cases: [one]}
claims:
  - text: RAPID keeps its measurement within 5% of the target under all five classes, on average.
    checks: [abs(many.late_measured_mean - 25) < 1.25]
  - text: RAPID corrects for sensor bias; less than half of a bias of 2 is left in its measurement.
    checks:
      - (many.late_measured_mean - many.late_true_mean) - (unbiased.late_measured_mean - unbiased.late_true_mean) < 1
  - text: RAPID's robust cost falls over the run.
    checks: [ci_high(many.late_cost - many.first_cost) < 0]
