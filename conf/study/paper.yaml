_target_: t4exp.studies.collection.Collection
title: The paper, reproduced
notes: >-
  The paper is Dey, Zlobina, Rondoni and Gomez, "Sampled-data Robust Control of Electrically
  Stimulated Engineered Cell Factories". Sections, figures, tables and theorems go by its numbers.
  Every number of ours and every verdict is computed from this run. The claims are our paraphrases;
  where the paper gives no threshold, the evidence names the one that we chose. A statement about
  drawn plants is judged on means over the same members, and is undecided unless the 99.9% interval,
  shown in brackets, lies wholly on one side.
studies:
  parameters: [study=parameters, uncertainty=full]
  waveform: [study=waveform]
  open_loop: [study=open_loop]
  apid: [study=apid]
  apid_sweep: [study=apid_sweep]
  solver_noise: [study=solver_noise, setpoint=25]
  band_lock: [study=band_lock]
  fixed_pid: [study=fixed_pid]
  rapid: [study=rapid]
  rapid_sweep: [study=rapid_sweep]
  apid_vs_rapid: [study=apid_vs_rapid]
  time_resolution: [study=time_resolution]
  update_interval: [study=update_interval]
  stalled: [study=stalled]
  ablation: [study=ablation]
  readings_only: [study=readings_only]
  sensitivity: [study=sensitivity, controller=rapid, uncertainty=full, setpoint=25]
  apid_stability: [study=stability, controller=apid, uncertainty=full, setpoint=25]
  rapid_stability: [study=stability, controller=rapid, uncertainty=full, setpoint=25]
