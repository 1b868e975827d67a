_target_: t4exp.studies.thyroid.waveform.Waveform
amplitude: 0.02
