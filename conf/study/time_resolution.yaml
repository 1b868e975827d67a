_target_: t4exp.studies.cases.Cases
title: Time resolution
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
  time_resolution: {panels: [measured, field]}
claims:
  - text: Refining the step from 0.1 s to 0.1/12 s leaves the closed loop as it is.
    checks:
      - max(abs(fine.t4_true - coarse.t4_true)) < 0.02
      - max(abs(fine.t4_true - fast.t4_true)) < 0.02
