_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: Control without the true state
notes: >-
  The paper's predictions start from all 16 true states. Here they also start from an estimate made
  of the readings alone.
common: [uncertainty=full, setpoint=25, population=200]
cases:
  apid: {label: "APID, true state", set: [controller=apid]}
  apid_estimated: {label: "APID, estimator", set: [controller=apid, controller.predict_from=estimator]}
  rapid: {label: "RAPID, true state", set: [controller=rapid]}
  rapid_estimated: {label: "RAPID, estimator", set: [controller=rapid, controller.predict_from=estimator]}
figures:
  readings_only: {panels: [true_iae, true_time_in_band_pct]}
findings:
  - text: APID and RAPID can run on the readings alone, at a cost of under 5% in true IAE.
    checks:
      - apid_estimated.true_iae < 1.05 * apid.true_iae
      - rapid_estimated.true_iae < 1.05 * rapid.true_iae
    evidence: >-
      With the estimator, APID's true IAE of {apid.true_iae} changes by {±apid_estimated.true_iae - apid.true_iae},
      and RAPID's of {rapid.true_iae} by {±rapid_estimated.true_iae - rapid.true_iae}.
