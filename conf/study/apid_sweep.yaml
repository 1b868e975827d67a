_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: APID over six targets (Figure 11, Table 2)
common: [controller=apid, uncertainty=none, population=1]
cases:
  t15: {label: Target 15, set: [setpoint=15]}
  t20: {label: Target 20, set: [setpoint=20]}
  t25: {label: Target 25, set: [setpoint=25]}
  t30: {label: Target 30, set: [setpoint=30]}
  t35: {label: Target 35, set: [setpoint=35]}
  t45: {label: Target 45, set: [setpoint=45]}
table: [rise_time_h, peak, overshoot_pct, final_error, settling_time_h, true_overshoot_pct]
figures:
  apid_sweep: {panels: [true_output]}
published:
  - {what: "Table 2, target 20: rise (h)", paper: 50, ours: t20.rise_time_h}
  - {what: "Table 2, target 20: peak", paper: 20.594, ours: t20.peak}
  - {what: "Table 2, target 20: overshoot (%)", paper: 2.97, ours: t20.overshoot_pct}
  - {what: "Table 2, target 20: final error", paper: 0.072, ours: t20.final_error}
  - {what: "Table 2, target 20: settling (h)", paper: 54, ours: t20.settling_time_h}
  - {what: "Table 2, target 25: rise (h)", paper: 38, ours: t25.rise_time_h}
  - {what: "Table 2, target 25: peak", paper: 24.973, ours: t25.peak}
  - {what: "Table 2, target 25: overshoot (%)", paper: 0, ours: t25.overshoot_pct}
  - {what: "Table 2, target 25: final error", paper: -0.074, ours: t25.final_error}
  - {what: "Table 2, target 25: settling (h)", paper: 58, ours: t25.settling_time_h}
  - {what: "Table 2, target 30: rise (h)", paper: 36, ours: t30.rise_time_h}
  - {what: "Table 2, target 30: peak", paper: 29.93, ours: t30.peak}
  - {what: "Table 2, target 30: overshoot (%)", paper: 0, ours: t30.overshoot_pct}
  - {what: "Table 2, target 30: final error", paper: -0.07, ours: t30.final_error}
  - {what: "Table 2, target 30: settling (h)", paper: 54, ours: t30.settling_time_h}
  - {what: "Table 2, target 35: rise (h)", paper: 36, ours: t35.rise_time_h}
  - {what: "Table 2, target 35: peak", paper: 35.112, ours: t35.peak}
  - {what: "Table 2, target 35: overshoot (%)", paper: 0.32, ours: t35.overshoot_pct}
  - {what: "Table 2, target 35: final error", paper: -0.021, ours: t35.final_error}
  - {what: "Table 2, target 35: settling (h)", paper: 42, ours: t35.settling_time_h}
  - {what: "Table 2, target 45: rise (h)", paper: 42, ours: t45.rise_time_h}
  - {what: "Table 2, target 45: peak", paper: 44.514, ours: t45.peak}
  - {what: "Table 2, target 45: overshoot (%)", paper: 0, ours: t45.overshoot_pct}
  - {what: "Table 2, target 45: final error", paper: -0.486, ours: t45.final_error}
  - {what: "Table 2, target 45: settling (h)", paper: 50, ours: t45.settling_time_h}
claims:
  - text: "Section 4.6, Table 2: APID's final errors are small relative to the target."
    evidence: >-
      At targets 15, 20, 25, 30, 35 and 45 they are {t15.final_error}, {t20.final_error},
      {t25.final_error}, {t30.final_error}, {t35.final_error} and {t45.final_error}; we allow 5%.
    checks:
      - abs(t15.final_error) < 0.05 * 15
      - abs(t20.final_error) < 0.05 * 20
      - abs(t25.final_error) < 0.05 * 25
      - abs(t30.final_error) < 0.05 * 30
      - abs(t35.final_error) < 0.05 * 35
      - abs(t45.final_error) < 0.05 * 45
  - text: "Section 4.6, Table 2: APID's sampled overshoot is small at the table's five targets."
    evidence: >-
      From target 20 to 45 it is {t20.overshoot_pct}, {t25.overshoot_pct}, {t30.overshoot_pct},
      {t35.overshoot_pct} and {t45.overshoot_pct} percent; we allow 5. At target 15, which the table
      leaves out, it is {t15.overshoot_pct}.
    checks:
      - t20.overshoot_pct < 5
      - t25.overshoot_pct < 5
      - t30.overshoot_pct < 5
      - t35.overshoot_pct < 5
      - t45.overshoot_pct < 5
