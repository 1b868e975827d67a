_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: MPC under a lab's conditions
notes: MPC keeps its default settings. It knows the protocol, and nothing of what the cells do.
common: [controller=mpc, uncertainty=full, setpoint=25, population=200]
cases:
  paper: {label: The paper's world, set: []}
  late: {label: Results 4 h late, set: [protocol.result_delay_h=4]}
  visits: {label: "Readings at 8, 12 and 16 o'clock", set: ["protocol.visit_hours=[8,12,16]"]}
  tiring: {label: alpha halves in 100 h, set: [+uncertainty.trend_per_h.alpha=-0.00693]}
  growing: {label: alpha doubles in 100 h, set: [+uncertainty.trend_per_h.alpha=0.00693]}
  fall: {label: alpha falls by 30% at hour 40, set: ["+uncertainty.steps.alpha=[[40,0.7]]"]}
  hourly:
    label: 60 min windows, 4 readings at hour 0
    set: [actuator.window_min=60, actuator.rest_share=0.4, protocol.read_every_h=2, protocol.first_replicates=4]
table: [true_iae, true_time_in_band_pct, coverage_pct, uncovered_after_step_h, true_peak_error_after_step]
figures:
  lab_worlds: {panels: [true_iae, coverage_pct]}
  tracking: {panels: [true_output], cases: [paper, tiring, fall, hourly]}
