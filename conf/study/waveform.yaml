_target_: t4exp.studies.waveform.Waveform
amplitude: 0.02
