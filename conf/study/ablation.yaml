_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: What RAPID's robustness rests on
notes: RAPID's scenarios assume all five classes in every case; only the true world changes. The paper makes no such comparison.
common: [controller=rapid, uncertainty=full, setpoint=25, population=200]
cases:
  full: {label: All five classes, set: []}
  no_cvar: {label: "All five, no CVaR", set: [controller.risk.cvar_weight=0]}
  no_scenarios: {label: "All five, no scenarios", set: [controller.risk=null]}
  none: {label: No uncertainty, set: [uncertainty=none]}
  parameters: {label: Parameters alone, set: [uncertainty=parameters]}
  disturbance: {label: Disturbance alone, set: [uncertainty=disturbance]}
  actuator: {label: Actuator alone, set: [uncertainty=actuator]}
  timing: {label: Timing alone, set: [uncertainty=timing]}
  sensor: {label: Sensor alone, set: [uncertainty=sensor]}
figures:
  ablation: {panels: [true_iae, true_time_in_band_pct, true_overshoot_pct, iae]}
findings:
  - text: The CVaR term lowers the true IAE.
    checks: [full.true_iae < no_cvar.true_iae]
    evidence: With it the true IAE is {full.true_iae}, and without it {no_cvar.true_iae}, a difference of {±full.true_iae - no_cvar.true_iae}.
  - text: The CVaR term lowers the true overshoot.
    checks: [full.true_overshoot_pct < no_cvar.true_overshoot_pct]
    evidence: >-
      With it the true overshoot is {full.true_overshoot_pct}%, and without it {no_cvar.true_overshoot_pct}%,
      a difference of {±full.true_overshoot_pct - no_cvar.true_overshoot_pct}.
