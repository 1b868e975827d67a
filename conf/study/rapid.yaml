_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: RAPID under all five classes (Figure 14)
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
  - text: "Section 5.2, Figure 14: RAPID tracks near the target under all five classes at once."
    checks: [abs(many.late_measured_mean - 25) < 2.5]
    evidence: >-
      In the last quarter its measurement is {±abs(many.late_measured_mean - 25)} from the target on
      average; we allow 2.5, the band of its lock.
  - text: "Section 5.2, Figure 14: RAPID's robust cost decreases overall."
    checks: [many.late_cost < many.first_cost]
    evidence: It falls from {many.first_cost} to {±many.late_cost} in the last quarter.
  - text: "Section 5.2, Figure 14: the dominant adaptation is in Kp."
    checks: [many.kp_range > many.ki_range, many.kp_range > many.kd_range]
    evidence: Kp moves by {many.kp_range}, Ki by {many.ki_range} and Kd by {many.kd_range}.
findings:
  - text: RAPID's bias correction, as the authors' release makes it, leaves most of a sensor bias in place.
    checks:
      - (many.late_measured_mean - many.late_true_mean) - (unbiased.late_measured_mean - unbiased.late_true_mean) > 1
    evidence: >-
      Of a bias of 2, {±(many.late_measured_mean - many.late_true_mean) - (unbiased.late_measured_mean - unbiased.late_true_mean)}
      is left. The true level ends at {many.late_true_mean} while the measurement shows {many.late_measured_mean}.
