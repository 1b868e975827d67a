_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: Open loop (Section 3.2)
common: [controller=open_loop, uncertainty=none, setpoint=25, population=200]
cases:
  a0: {label: A = 0, set: [population=1, controller.amplitude=0]}
  a005: {label: A = 0.005, set: [population=1, controller.amplitude=0.005]}
  a010: {label: A = 0.01, set: [population=1, controller.amplitude=0.01]}
  a015: {label: A = 0.015, set: [population=1, controller.amplitude=0.015]}
  a020: {label: A = 0.02, set: [population=1, controller.amplitude=0.02]}
  drawn:
    label: Best constant amplitude, drawn plants
    set: [uncertainty=full]
    tune: [seed=1000003, study.max_overshoot_pct=null, study.generations=8]
  rapid: {label: "RAPID, the same plants", set: [controller=rapid, uncertainty=full]}
table: [late_true_mean, ripple, true_peak, true_iae, true_time_in_band_pct]
figures:
  open_loop: {panels: [true_output], show_target: false, cases: [a0, a005, a010, a015, a020]}
claims:
  - text: "Section 6: open-loop stimulation alone is insufficient for precise regulation."
    checks: [drawn.true_time_in_band_pct < 50]
    evidence: >-
      On drawn plants the best constant amplitude keeps the true output within ±5% for
      {±drawn.true_time_in_band_pct} percent of the time, where we ask for half. Its last level is
      {abs(drawn.late_true_mean - 25)} off the target on average, and up to {max(abs(drawn.late_true_mean - 25))}.
  - text: "Section 3.2, Figure 8: a larger amplitude gives a higher level and a larger oscillation."
    evidence: >-
      From A = 0.005 to 0.02 the level rises from {a005.late_true_mean} to {a020.late_true_mean},
      and the swing within a window from {a005.ripple} to {a020.ripple}.
    checks:
      - a005.late_true_mean > a0.late_true_mean
      - a010.late_true_mean > a005.late_true_mean
      - a015.late_true_mean > a010.late_true_mean
      - a020.late_true_mean > a015.late_true_mean
      - a020.ripple > a010.ripple
      - a010.ripple > a005.ripple
findings:
  - text: Over 80 h, the best constant amplitude has a lower true IAE than RAPID.
    checks: [drawn.true_iae < rapid.true_iae]
    evidence: >-
      Its true IAE is {drawn.true_iae} against {rapid.true_iae}, a difference of
      {±drawn.true_iae - rapid.true_iae}. It rises at once, while RAPID's gains start low and its
      sensor is biased. It was chosen with the range of the plants known, and corrects nothing.
