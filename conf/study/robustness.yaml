_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: MPC against RAPID in other worlds
notes: Both keep their default settings, and neither is told what has changed in the world.
common: [controller=mpc, uncertainty=full, setpoint=25, population=100]
cases:
  mpc_t15: {label: "MPC, target 15", set: [setpoint=15]}
  rapid_t15: {label: "RAPID, target 15", set: [controller=rapid, setpoint=15]}
  mpc_t35: {label: "MPC, target 35", set: [setpoint=35]}
  rapid_t35: {label: "RAPID, target 35", set: [controller=rapid, setpoint=35]}
  mpc_t45: {label: "MPC, target 45", set: [setpoint=45]}
  rapid_t45: {label: "RAPID, target 45", set: [controller=rapid, setpoint=45]}
  mpc_steps: {label: "MPC, 35→15→25", set: ["setpoint=[[0,35],[30,15],[55,25]]"]}
  rapid_steps: {label: "RAPID, 35→15→25", set: [controller=rapid, "setpoint=[[0,35],[30,15],[55,25]]"]}
  mpc_low: {label: "MPC, bias −3", set: [uncertainty.sensor.bias=-3]}
  rapid_low: {label: "RAPID, bias −3", set: [controller=rapid, uncertainty.sensor.bias=-3]}
  mpc_high: {label: "MPC, bias 3", set: [uncertainty.sensor.bias=3]}
  rapid_high: {label: "RAPID, bias 3", set: [controller=rapid, uncertainty.sensor.bias=3]}
  mpc_early: {label: "MPC, delay × 0.7", set: [uncertainty.delay.factor=0.7]}
  rapid_early: {label: "RAPID, delay × 0.7", set: [controller=rapid, uncertainty.delay.factor=0.7]}
  mpc_late: {label: "MPC, delay × 1.3", set: [uncertainty.delay.factor=1.3]}
  rapid_late: {label: "RAPID, delay × 1.3", set: [controller=rapid, uncertainty.delay.factor=1.3]}
  mpc_gaps: {label: "MPC, 30% dropouts", set: [uncertainty.sensor.dropout_probability=0.3]}
  rapid_gaps: {label: "RAPID, 30% dropouts", set: [controller=rapid, uncertainty.sensor.dropout_probability=0.3]}
  mpc_wild: {label: "MPC, 10% outliers", set: [uncertainty.sensor.outlier_probability=0.1]}
  rapid_wild: {label: "RAPID, 10% outliers", set: [controller=rapid, uncertainty.sensor.outlier_probability=0.1]}
  mpc_drift: {label: "MPC, drift 0.05/h", set: [uncertainty.sensor.drift_per_h=0.05]}
  rapid_drift: {label: "RAPID, drift 0.05/h", set: [controller=rapid, uncertainty.sensor.drift_per_h=0.05]}
table: [true_iae, true_time_in_band_pct, true_overshoot_pct]
figures:
  robustness: {panels: [true_iae, true_time_in_band_pct]}
findings:
  - text: MPC has the lower true IAE in every one of these worlds.
    evidence: >-
      Its lead is {±rapid_t15.true_iae - mpc_t15.true_iae} at target 15, {±rapid_wild.true_iae - mpc_wild.true_iae}
      with outliers and {±rapid_drift.true_iae - mpc_drift.true_iae} with drift. All eleven are checked.
    checks:
      - mpc_t15.true_iae - rapid_t15.true_iae < 0
      - mpc_t35.true_iae - rapid_t35.true_iae < 0
      - mpc_t45.true_iae - rapid_t45.true_iae < 0
      - mpc_steps.true_iae - rapid_steps.true_iae < 0
      - mpc_low.true_iae - rapid_low.true_iae < 0
      - mpc_high.true_iae - rapid_high.true_iae < 0
      - mpc_early.true_iae - rapid_early.true_iae < 0
      - mpc_late.true_iae - rapid_late.true_iae < 0
      - mpc_gaps.true_iae - rapid_gaps.true_iae < 0
      - mpc_wild.true_iae - rapid_wild.true_iae < 0
      - mpc_drift.true_iae - rapid_drift.true_iae < 0
