_target_: t4exp.studies.cases.Cases
title: APID at target 25
notes: >-
  The paper gives two IAEs for this one noise-free experiment, and accurate integration gives
  neither; the study of solver noise shows a likely cause. The samples fall near the trough of the
  ripple, so they understate the true overshoot.
common: [controller=apid, uncertainty=none, setpoint=25, population=1]
cases:
  apid: {label: APID, set: []}
table: [iae, true_iae, overshoot_pct, true_overshoot_pct, ripple, true_time_in_band_pct]
figures:
  apid: {panels: [run]}
published:
  - {what: "IAE, in the table against RAPID (a.u.·h)", paper: 527.896, ours: apid.iae}
  - {what: "IAE, in the band-lock table (29807.7 a.u.·min, in a.u.·h)", paper: 496.8, ours: apid.iae}
claims:
  - text: APID reaches the target, and the lock keeps its samples in the ±5% band.
    checks: [apid.settled >= 1, abs(apid.final_error) < 1.25]
  - text: The samples represent the continuous output.
    checks:
      - abs(apid.true_iae - apid.iae) < 0.05 * apid.iae
      - apid.true_overshoot_pct - apid.overshoot_pct < 5
  - text: The predicted cost falls during the transient.
    checks: [apid.late_cost < 0.1 * apid.first_cost]
  - text: Kp adapts the most. This is in absolute terms; panel E shows the relative changes.
    checks: [apid.kp_range > apid.ki_range, apid.kp_range > apid.kd_range]
