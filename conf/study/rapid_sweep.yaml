_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: RAPID over six targets (Figure 17)
notes: The paper shows one drawn plant. The figure shows the median of a population.
common: [controller=rapid, uncertainty=full, population=100]
cases:
  t15: {label: Target 15, set: [setpoint=15]}
  t20: {label: Target 20, set: [setpoint=20]}
  t25: {label: Target 25, set: [setpoint=25]}
  t30: {label: Target 30, set: [setpoint=30]}
  t35: {label: Target 35, set: [setpoint=35]}
  t45: {label: Target 45, set: [setpoint=45]}
table: [iae, true_iae, late_measured_mean, late_true_mean, mean_amplitude]
figures:
  rapid_sweep: {panels: [measured, true_output, amplitude, cost]}
claims:
  - text: "Section 7.3, Figure 17: at every target, RAPID's measurement approaches the desired level."
    evidence: >-
      In the last quarter it averages {t15.late_measured_mean}, {t20.late_measured_mean}, {t25.late_measured_mean},
      {t30.late_measured_mean}, {t35.late_measured_mean} and {t45.late_measured_mean}. We allow a mean
      distance of 10%, the band of its lock.
    checks:
      - abs(t15.late_measured_mean - 15) < 0.1 * 15
      - abs(t20.late_measured_mean - 20) < 0.1 * 20
      - abs(t25.late_measured_mean - 25) < 0.1 * 25
      - abs(t30.late_measured_mean - 30) < 0.1 * 30
      - abs(t35.late_measured_mean - 35) < 0.1 * 35
      - abs(t45.late_measured_mean - 45) < 0.1 * 45
  - text: "Section 7.3, Figure 17: the robust cost decreases after the first adaptation."
    evidence: >-
      From the first 8 h to the last quarter, it falls at target 15 from {t15.early_cost} to {t15.late_cost}, and at target 45 from
      {t45.early_cost} to {t45.late_cost}. All six are checked.
    checks:
      - t15.late_cost < t15.early_cost
      - t20.late_cost < t20.early_cost
      - t25.late_cost < t25.early_cost
      - t30.late_cost < t30.early_cost
      - t35.late_cost < t35.early_cost
      - t45.late_cost < t45.early_cost
