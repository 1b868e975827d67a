_target_: t4exp.studies.cases.Cases
thyroid_only: true
title: Why RAPID stalls below the target on some plants
notes: >-
  Algorithm 5 moves the gains down the slope of a cost that is predicted on scenarios around the
  nominal plant, not of the error that is measured. On a weak plant those scenarios respond more than
  the cells do. With the assumed sensor bias added they pass the target, where error costs three times
  as much, and so the law lowers Ki as fast as the integral grows. The figure shows member 100 of seed 0.
common: [controller=rapid, uncertainty=full, setpoint=25, population=200]
cases:
  published: {label: As published, set: []}
  no_bias: {label: No bias in the scenarios, set: [controller.risk.sensor_bias=0]}
  even: {label: No extra weight on overshoot, set: [controller.cost.overshoot_weight=1]}
  held: {label: Ki held, set: [controller.adapt.ki.step_max=0]}
  member: {label: Member 100, set: [seed=0, member=100]}
  member_held: {label: "Member 100, Ki held", set: [seed=0, member=100, controller.adapt.ki.step_max=0]}
table: [never_locked, ki_growth, late_measured_mean, true_iae]
figures:
  stalled: {panels: [measured, ki], cases: [member, member_held]}
findings:
  - text: On some plants RAPID never enters its band, because its law lowers Ki.
    checks: [published.never_locked > held.never_locked]
    evidence: >-
      It never enters on {sum(published.never_locked)} of these plants. That falls to {sum(no_bias.never_locked)} with no
      bias in the scenarios, to {sum(even.never_locked)} with no extra weight on overshoot, and to {sum(held.never_locked)} with Ki held.
      On member 100, Ki ends at {member.ki_growth} times its start while the measurement stays at {member.late_measured_mean}.
