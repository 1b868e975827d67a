_target_: t4exp.studies.cases.Cases
title: Band-lock against none
common: [uncertainty=none, setpoint=25, population=1]
cases:
  lock: {label: With band-lock, set: [controller=apid]}
  no_lock: {label: Without, set: [controller=no_band_lock]}
table: [iae, time_in_band_pct, final_error, true_iae, true_time_in_band_pct]
figures:
  band_lock: {panels: [measured, amplitude]}
published:
  - {what: "With: IAE (a.u.·min)", paper: 29807.7, ours: 60 * lock.iae}
  - {what: "With: time in ±5% (%)", paper: 31.71, ours: lock.time_in_band_pct}
  - {what: "With: final T4", paper: 24.9255, ours: 25 + lock.final_error}
  - {what: "Without: IAE (a.u.·min)", paper: 31228.5, ours: 60 * no_lock.iae}
  - {what: "Without: time in ±5% (%)", paper: 21.95, ours: no_lock.time_in_band_pct}
  - {what: "Without: final T4", paper: 23.5787, ours: 25 + no_lock.final_error}
claims:
  - text: The band-lock lowers the IAE, lengthens the time in band and ends nearer the target.
    checks:
      - lock.iae < no_lock.iae
      - lock.true_iae < no_lock.true_iae
      - lock.time_in_band_pct > no_lock.time_in_band_pct
      - abs(lock.final_error) < abs(no_lock.final_error)
