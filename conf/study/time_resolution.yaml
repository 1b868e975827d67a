_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: Time resolution (Figure 16)
notes: >-
  The plant and APID's predictions both take Runge-Kutta steps of the stated size. Each step gets the
  mean drive over its span, so a burst edge inside a step is not lost.
common: [controller=apid, uncertainty=none, setpoint=25, population=1]
cases:
  fine: {label: dt = 0.1/12 s, set: [solver=fixed_step, solver.dt_s=0.008333333333333333]}
  coarse: {label: dt = 0.1 s, set: [solver=fixed_step, solver.dt_s=0.1]}
  fast: {label: Fast solver, set: [solver=fast]}
table: [iae, true_iae, final_error, mean_amplitude]
figures:
  time_resolution: {panels: [measured, amplitude, difference], coincide: true}
claims:
  - text: "Section 7.1, Figure 16: refining the step from 0.1 s to 0.1/12 s does not materially change the closed loop."
    evidence: >-
      True T4 differs by at most {max(abs(fine.t4_true - coarse.t4_true))} between the two, and by
      {max(abs(fine.t4_true - fast.t4_true))} from the fast solver; we allow 0.02.
    checks:
      - max(abs(fine.t4_true - coarse.t4_true)) < 0.02
      - max(abs(fine.t4_true - fast.t4_true)) < 0.02
