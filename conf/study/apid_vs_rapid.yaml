_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: APID against RAPID (Figure 15, Table 5)
notes: >-
  The authors' release shows how Table 5 was made: APID runs on the nominal plant, and RAPID on one
  perturbed plant with a 10% spread and a disturbance amplitude up to 0.015, scored on its filtered,
  biased reading. Rise is the first time at 90% of the target, and settling uses the ±30% band. We do
  not know their plant, so RAPID runs on a population from those ranges, and ours are its means.
common: [uncertainty=full, setpoint=25, population=200]
cases:
  apid: {label: "APID, nominal plant", set: [controller=apid, uncertainty=none, population=1]}
  rapid:
    label: RAPID, perturbed plants
    set:
      - controller=rapid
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
  - {what: "Table 5, APID: overshoot (%)", paper: 0, ours: apid.overshoot_pct}
  - {what: "Table 5, APID: rise (h)", paper: 40, ours: apid.time_to_90_h}
  - {what: "Table 5, APID: settling (h)", paper: 32, ours: apid.settling_30_h}
  - {what: "Table 5, APID: in ±30% (%)", paper: 60.98, ours: apid.time_in_band_30_pct}
  - {what: "Table 5, APID: in ±10% (%)", paper: 51.22, ours: apid.time_in_band_10_pct}
  - {what: "Table 5, APID: IAE", paper: 527.896, ours: apid.iae}
  - {what: "Table 5, RAPID: overshoot (%)", paper: 2.1, ours: rapid.overshoot_pct}
  - {what: "Table 5, RAPID: rise (h)", paper: 44, ours: rapid.time_to_90_h}
  - {what: "Table 5, RAPID: settling (h)", paper: 18, ours: rapid.settling_30_h}
  - {what: "Table 5, RAPID: in ±30% (%)", paper: 78.05, ours: rapid.time_in_band_30_pct}
  - {what: "Table 5, RAPID: in ±10% (%)", paper: 46.34, ours: rapid.time_in_band_10_pct}
  - {what: "Table 5, RAPID: IAE", paper: 373.265, ours: rapid.iae}
claims:
  - text: "Section 5.2, Table 5: RAPID has the smaller measured IAE, settles sooner and is longer within ±30%."
    checks:
      - rapid.iae < apid.iae
      - rapid.settling_30_h < apid.settling_30_h
      - rapid.time_in_band_30_pct > apid.time_in_band_30_pct
    evidence: >-
      RAPID's IAE is {±rapid.iae} against APID's {apid.iae}. It settles in {rapid.settling_30_h} h against
      {apid.settling_30_h}, and is within ±30% for {±rapid.time_in_band_30_pct} percent of the time against {apid.time_in_band_30_pct}.
  - text: "Section 5.2, Table 5: APID does not overshoot."
    checks: [apid.overshoot_pct < 0.005]
    evidence: With accurate integration its samples overshoot by {apid.overshoot_pct}%. The part on solver noise shows a likely cause.
  - text: "Section 5.2, Table 5: APID is slightly longer within ±10% than RAPID."
    checks: [apid.time_in_band_10_pct > rapid.time_in_band_10_pct]
    one_draw: true
    evidence: >-
      APID is within ±10% for {apid.time_in_band_10_pct}% of the time. RAPID's share runs from
      {min(rapid.time_in_band_10_pct)} to {max(rapid.time_in_band_10_pct)}% with the plant, and the paper reports one plant.
findings:
  - text: On the same drawn plants too, RAPID has the lower IAE, measured and true.
    checks: [fair_rapid.iae < fair_apid.iae, fair_rapid.true_iae < fair_apid.true_iae]
    evidence: >-
      It is lower by {±fair_apid.iae - fair_rapid.iae} as measured, and by {±fair_apid.true_iae - fair_rapid.true_iae} on the true output.
