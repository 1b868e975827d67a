_target_: t4exp.studies.cases.Cases
title: Fixed PID against APID
notes: >-
  The authors' baseline script reads the last pause of a micro-pulse in minutes, which weakens its
  actuator. It also has its own rate limit, first amplitude and initial state; these settings and its
  gains are from the authors' public release. The last case shows what that actuator can do at all.
common: [controller=fixed_pid, actuator=burst, uncertainty=none, setpoint=25, population=1]
cases:
  published:
    label: As published
    set: [actuator=paper_baseline, plant.initial_level=4, controller.kp=0.0218,
          controller.ki=1.09e-5, controller.kd=1.9e-8, controller.law.amplitude_step_max=0.01,
          controller.law.first_amplitude_max=0]
  same_gains:
    label: Same gains, normal actuator
    set: [controller.kp=0.0218, controller.ki=1.09e-5, controller.kd=1.9e-8]
  tuned: {label: Tuned gains, set: []}
  apid: {label: APID, set: [controller=apid]}
  full_field:
    label: Weak actuator at full amplitude
    set: [actuator=paper_baseline, controller=open_loop, controller.amplitude=0.1]
table: [iae, true_iae, true_overshoot_pct, late_true_mean, mean_amplitude, saturated_pct]
figures:
  fixed_pid:
    panels: [measured, true_output, command, amplitude]
    cases: [published, same_gains, tuned, apid]
published:
  - {what: "Baseline IAE on 20-minute samples", paper: 1580.25, ours: published.true_iae_20_min}
claims:
  - text: The published baseline saturates the amplitude and stays far below the target.
    checks: [published.saturated_pct > 50, published.true_peak < 0.5 * 25]
  - text: The baseline has the same actuator as APID, and so could reach the target.
    checks: [full_field.true_peak >= 25]
  - text: Adaptation is essential; on the same actuator, fixed gains do worse than APID.
    checks: [apid.true_iae < tuned.true_iae]
