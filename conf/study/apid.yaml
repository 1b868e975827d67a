_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: APID at target 25 (Figure 10)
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
  - {what: "Table 5: IAE (a.u.·h)", paper: 527.896, ours: apid.iae}
  - {what: "Table 3: IAE (29807.7, read as a.u.·min, in a.u.·h)", paper: 496.8, ours: apid.iae}
claims:
  - text: "Section 4.6, Figure 10: APID reaches the target, and the band-lock holds it near there."
    checks: [apid.settled >= 1, abs(apid.final_error) < 1.25]
    evidence: The samples stay within ±5% from hour {apid.settling_time_h}, and end {abs(apid.final_error)} from the target.
  - text: "Section 4.6, Figure 10: the samples remain close to the continuous trajectory."
    checks: [abs(apid.true_iae - apid.iae) < 0.05 * apid.iae]
    evidence: The IAE is {apid.iae} on the samples and {apid.true_iae} on the trajectory; we allow 5%.
  - text: "Section 4.6, Figure 10: the predictive cost decreases over the transient."
    checks: [apid.late_cost < apid.first_cost]
    evidence: It falls from {apid.first_cost} to a mean of {apid.late_cost} in the last quarter.
  - text: "Section 4.6, Figure 10: the dominant adaptation is in Kp."
    checks: [apid.kp_range > apid.ki_range, apid.kp_range > apid.kd_range]
    evidence: Kp moves by {apid.kp_range}, Ki by {apid.ki_range} and Kd by {apid.kd_range}. The figure shows relative changes.
findings:
  - text: The samples understate the overshoot, as they fall near the bottom of each window's swing.
    checks: [apid.true_overshoot_pct - apid.overshoot_pct > 5]
    evidence: The overshoot is {apid.overshoot_pct}% on the samples, and {apid.true_overshoot_pct}% between them.
