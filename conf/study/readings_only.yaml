_target_: t4exp.studies.cases.Cases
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
claims:
  - text: The controllers can run on measured output alone, at a cost of under 5% in true IAE.
    checks:
      - ci_high(apid_estimated.true_iae - apid.true_iae) < 0.05 * apid.true_iae
      - ci_high(rapid_estimated.true_iae - rapid.true_iae) < 0.05 * rapid.true_iae
