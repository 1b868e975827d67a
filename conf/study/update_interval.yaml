_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: The update interval (Section 7.2)
notes: >-
  The share of rest and all controller settings stay as they are. APID runs on the nominal plant and
  RAPID on a population. A longer window also means longer rests, and so a larger ripple. The paper
  gives no measure of smoothness. Ours, wander, is how far the samples move up and down in a run, beyond
  their net change.
common: [controller=rapid, uncertainty=full, setpoint=25, population=100]
cases:
  apid_30:
    label: APID, 30 min
    set: [actuator.window_min=30, actuator.min_rest_s=719.75, controller=apid, uncertainty=none, population=1]
  apid_60:
    label: APID, 60 min
    set: [actuator.window_min=60, actuator.min_rest_s=1439.5, controller=apid, uncertainty=none, population=1]
  apid_120:
    label: APID, 120 min
    set: [actuator.window_min=120, actuator.min_rest_s=2879, controller=apid, uncertainty=none, population=1]
  apid_160:
    label: APID, 160 min
    set: [actuator.window_min=160, actuator.min_rest_s=3838.67, controller=apid, uncertainty=none, population=1]
  apid_240:
    label: APID, 240 min
    set: [actuator.window_min=240, actuator.min_rest_s=5758, controller=apid, uncertainty=none, population=1]
  rapid_30:
    label: RAPID, 30 min
    set: [actuator.window_min=30, actuator.min_rest_s=719.75]
  rapid_60:
    label: RAPID, 60 min
    set: [actuator.window_min=60, actuator.min_rest_s=1439.5]
  rapid_120:
    label: RAPID, 120 min
    set: [actuator.window_min=120, actuator.min_rest_s=2879]
  rapid_160:
    label: RAPID, 160 min
    set: [actuator.window_min=160, actuator.min_rest_s=3838.67]
  rapid_240:
    label: RAPID, 240 min
    set: [actuator.window_min=240, actuator.min_rest_s=5758]
table: [iae, true_iae, true_time_in_band_pct, true_overshoot_pct, ripple, wander]
figures:
  metrics: {panels: [true_iae, true_time_in_band_pct]}
  tracking: {panels: [true_output, measured], cases: [apid_30, apid_120, apid_240]}
claims:
  - text: "Section 7.2: a longer update interval gives a smoother sampled signal."
    checks: [apid_120.wander < apid_30.wander, rapid_120.wander < rapid_30.wander]
    evidence: >-
      From 30 to 120 min, the wander of APID's samples goes from {apid_30.wander} to
      {apid_120.wander}, and that of RAPID's from {rapid_30.wander} to {±rapid_120.wander}.
findings:
  - text: With the gains left as they are, updating every 30 min gives a lower true IAE than every 2 h.
    checks: [apid_30.true_iae < apid_120.true_iae, rapid_30.true_iae < rapid_120.true_iae]
    evidence: >-
      APID has {apid_30.true_iae} against {apid_120.true_iae}, and RAPID {rapid_30.true_iae} against
      {rapid_120.true_iae}. Section 7.2 says only that frequent updates can make the controller react to
      fluctuations, which this does not contradict.
