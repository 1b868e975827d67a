_target_: t4exp.studies.cases.Cases
title: APID against RAPID
notes: >-
  The published table puts APID on the nominal plant beside RAPID on one perturbed plant, scored on
  its filtered, biased reading. That plant had a 10% spread and a disturbance amplitude up to 0.015.
  Ours is another draw from those ranges, so its figures can agree only roughly. In that table, rise
  is the first time at 90% of the target, and settling uses the ±30% band. The fair cases put both
  controllers on the same members.
common: [uncertainty=full, setpoint=25, population=200]
cases:
  apid: {label: "APID, nominal plant", set: [controller=apid, uncertainty=none, population=1]}
  rapid:
    label: RAPID, one perturbed plant
    set:
      - controller=rapid
      - population=1
      - uncertainty.disturbance.amplitude_max=0.015
      - "uncertainty.parameters={alpha1:0.1,K:0.1,gamma1:0.1,alpha:0.1,kappa:0.1,K2:0.1,gamma_I:0.1,gamma_Tg:0.1,gamma_int:0.1,omega:0.1,gamma_ext:0.1}"
  fair_apid: {label: "APID, population", set: [controller=apid]}
  fair_rapid: {label: "RAPID, population", set: [controller=rapid]}
table: [iae, true_iae, true_time_in_band_pct, overshoot_pct, true_overshoot_pct]
figures:
  as_published: {title: "APID against RAPID, as published", panels: [measured], cases: [apid, rapid]}
  fair:
    title: APID against RAPID, on the same members
    panels: [true_output, true_iae]
    cases: [fair_apid, fair_rapid]
published:
  - {what: "APID: overshoot (%)", paper: 0, ours: apid.overshoot_pct}
  - {what: "APID: rise (h)", paper: 40, ours: apid.time_to_90_h}
  - {what: "APID: settling (h)", paper: 32, ours: apid.settling_30_h}
  - {what: "APID: in ±30% (%)", paper: 60.98, ours: apid.time_in_band_30_pct}
  - {what: "APID: in ±10% (%)", paper: 51.22, ours: apid.time_in_band_10_pct}
  - {what: "APID: IAE", paper: 527.896, ours: apid.iae}
  - {what: "RAPID: overshoot (%)", paper: 2.1, ours: rapid.overshoot_pct}
  - {what: "RAPID: rise (h)", paper: 44, ours: rapid.time_to_90_h}
  - {what: "RAPID: settling (h)", paper: 18, ours: rapid.settling_30_h}
  - {what: "RAPID: in ±30% (%)", paper: 78.05, ours: rapid.time_in_band_30_pct}
  - {what: "RAPID: in ±10% (%)", paper: 46.34, ours: rapid.time_in_band_10_pct}
  - {what: "RAPID: IAE", paper: 373.265, ours: rapid.iae}
claims:
  - text: In the published set-up, RAPID has the lower IAE, settles sooner and is longer in ±30%.
    checks:
      - rapid.iae < apid.iae
      - rapid.settling_30_h < apid.settling_30_h
      - rapid.time_in_band_30_pct > apid.time_in_band_30_pct
  - text: APID does not overshoot, and is longer in ±10% than RAPID.
    checks: [apid.overshoot_pct < 0.005, apid.time_in_band_10_pct > rapid.time_in_band_10_pct]
  - text: RAPID has the lower IAE on the same members too, measured and true.
    checks:
      - ci_high(fair_rapid.iae - fair_apid.iae) < 0
      - ci_high(fair_rapid.true_iae - fair_apid.true_iae) < 0
