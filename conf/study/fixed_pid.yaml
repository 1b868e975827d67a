_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: Fixed PID against APID (Figure 12)
notes: >-
  The paper gives no settings or numbers for its baseline; those here are from the authors' public
  release. Its script reads the last pause of a micro-pulse in minutes, which weakens the actuator,
  and has its own rate limit, first amplitude and initial state. The tuned cases all get the same
  search: Kp, Ki and Kd, each within a factor of 10 of its default, 504 candidates, for the least
  true IAE with a true overshoot under 10%. Those for drawn plants are trained on 16 plants of another
  seed, and judged on the plants of this one.
common: [controller=fixed_pid, actuator=burst, uncertainty=none, setpoint=25, population=200]
cases:
  published:
    label: Baseline, as published
    set: [population=1, actuator=paper_baseline, plant.initial_level=4, controller.kp=0.0218,
          controller.ki=1.09e-5, controller.kd=1.9e-8, controller.law.amplitude_step_max=0.01,
          controller.law.first_amplitude_max=0]
  apid: {label: "APID, as published", set: [population=1, controller=apid]}
  same_gains:
    label: Baseline's gains, APID's actuator
    set: [population=1, controller.kp=0.0218, controller.ki=1.09e-5, controller.kd=1.9e-8]
  full_field:
    label: Baseline's actuator at full amplitude
    set: [population=1, actuator=paper_baseline, controller=open_loop, controller.amplitude=0.1]
  tuned: {label: "fixed_pid, as shipped", set: [population=1]}
  fixed_nominal: {label: "Fixed PID, tuned, nominal plant", set: [population=1], tune: [seed=1000003]}
  apid_nominal: {label: "APID, tuned, nominal plant", set: [population=1, controller=apid], tune: [seed=1000003]}
  fixed_drawn: {label: "Fixed PID, tuned, drawn plants", set: [uncertainty=full], tune: [seed=1000003, population=16]}
  apid_drawn:
    label: APID, tuned, drawn plants
    set: [uncertainty=full, controller=apid]
    tune: [seed=1000003, population=16]
table: [iae, true_iae, true_overshoot_pct, late_true_mean, mean_amplitude, saturated_pct]
figures:
  fixed_pid:
    title: Fixed PID against APID, as published
    panels: [measured, true_output, command, amplitude]
    cases: [published, apid, same_gains]
  tuned:
    title: Fixed PID against APID, both tuned
    panels: [true_output, true_iae]
    cases: [fixed_nominal, apid_nominal, fixed_drawn, apid_drawn]
published:
  - {what: "Authors' release, not the paper: the baseline's IAE on 20-minute samples", paper: 1580.25, ours: published.true_iae_20_min}
claims:
  - text: "Section 4.6, Figure 12: the baseline fails to reach the target, which APID reaches with less actuation."
    checks: [published.true_peak < 0.95 * 25, apid.settled >= 1, apid.mean_amplitude < published.mean_amplitude]
    evidence: >-
      The baseline peaks at {published.true_peak} with a mean amplitude of {published.mean_amplitude}.
      APID settles at 25 with {apid.mean_amplitude}.
  - text: "Section 4.6, Figure 12: the baseline saturates both its amplitude and its command."
    checks: [published.saturated_pct > 50, published.peak_command >= 100]
    evidence: >-
      The amplitude is at its limit for {published.saturated_pct}% of the run. The command reaches
      {published.peak_command}: past 0.5, above which it has no more effect, but short of the limit of
      100 that Section 4.6 gives.
  - text: "Section 4.6: the baseline works under the same actuator constraints as APID."
    checks: [full_field.true_peak >= 25]
    evidence: >-
      In the authors' release it does not: at full amplitude its actuator takes T4 only to
      {full_field.true_peak}, so no gains could reach 25. On APID's actuator the same gains give a true
      IAE of {same_gains.true_iae}, against APID's {apid.true_iae}.
  - text: "Section 4.6: online gain adaptation is essential for effective regulation of this model."
    checks: [apid_nominal.true_iae < fixed_nominal.true_iae, apid_drawn.true_iae < fixed_drawn.true_iae]
    evidence: >-
      Tuned with the same budget, the fixed PID has a true IAE of {fixed_nominal.true_iae} on the nominal
      plant, and APID {apid_nominal.true_iae}. On held-out drawn plants they have {fixed_drawn.true_iae} and
      {apid_drawn.true_iae}, a difference of {±fixed_drawn.true_iae - apid_drawn.true_iae}.
