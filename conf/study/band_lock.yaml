_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: Band-lock against none (Figure 13, Table 3)
common: [uncertainty=none, setpoint=25, population=1]
cases:
  lock: {label: With band-lock, set: [controller=apid]}
  no_lock: {label: Without, set: [controller=no_band_lock]}
table: [iae, time_in_band_pct, final_error, true_iae, true_time_in_band_pct]
figures:
  band_lock: {panels: [measured, amplitude]}
published:
  - {what: "Table 3, with: IAE (a.u.·min)", paper: 29807.7, ours: 60 * lock.iae}
  - {what: "Table 3, with: time in ±5% (%)", paper: 31.71, ours: lock.time_in_band_pct}
  - {what: "Table 3, with: final T4", paper: 24.9255, ours: 25 + lock.final_error}
  - {what: "Table 3, without: IAE (a.u.·min)", paper: 31228.5, ours: 60 * no_lock.iae}
  - {what: "Table 3, without: time in ±5% (%)", paper: 21.95, ours: no_lock.time_in_band_pct}
  - {what: "Table 3, without: final T4", paper: 23.5787, ours: 25 + no_lock.final_error}
claims:
  - text: "Section 4.6, Table 3: the band-lock lowers the IAE, lengthens the time in band and ends nearer the target."
    evidence: >-
      With it and without it, the IAE is {lock.iae} and {no_lock.iae}, the time in band
      {lock.time_in_band_pct}% and {no_lock.time_in_band_pct}%, and the final error {lock.final_error} and {no_lock.final_error}.
    checks:
      - lock.iae < no_lock.iae
      - lock.time_in_band_pct > no_lock.time_in_band_pct
      - abs(lock.final_error) < abs(no_lock.final_error)
