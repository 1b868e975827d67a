_target_: t4exp.studies.cases.Cases
title: Open loop at five amplitudes
common: [controller=open_loop, uncertainty=none, setpoint=25, population=1]
cases:
  a0: {label: A = 0, set: [controller.amplitude=0]}
  a005: {label: A = 0.005, set: [controller.amplitude=0.005]}
  a010: {label: A = 0.01, set: [controller.amplitude=0.01]}
  a015: {label: A = 0.015, set: [controller.amplitude=0.015]}
  a020: {label: A = 0.02, set: [controller.amplitude=0.02]}
table: [late_true_mean, ripple, true_peak]
figures:
  open_loop: {panels: [true_output], show_target: false}
claims:
  - text: A larger amplitude gives a higher level and a larger oscillation.
    checks:
      - a005.late_true_mean > a0.late_true_mean
      - a010.late_true_mean > a005.late_true_mean
      - a015.late_true_mean > a010.late_true_mean
      - a020.late_true_mean > a015.late_true_mean
      - a020.ripple > a010.ripple
      - a010.ripple > a005.ripple
